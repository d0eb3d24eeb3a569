"""Conclusions across patches: a mixed-effects model of their parameters."""
