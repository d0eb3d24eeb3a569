"""The warning that goes with any number from an approximate method."""

from ionchan.experiment.experiment import Experiment
from ionchan.omission.methods import imported, method_named


def doubts_of_method(experiment: Experiment, name: str) -> list[str]:
    """How far the method may mislead on this experiment. It is empty for an exact one."""
    if (method := method_named(name)).exact:
        return []
    harm = method.caveat
    if method.note_path:
        harm += imported(method.note_path)(experiment)
    return [f"the {name} method is approximate. {harm} Confirm its results by the exact method."]
