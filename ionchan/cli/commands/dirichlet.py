"""``ionchan dirichlet``: the probability that a Dirichlet vector lies in a box."""

import math
import sys
import warnings
from decimal import MIN_EMIN, Context, Decimal

import click

from ionchan.cli.console import echo_json
from ionchan.cli.options import NUMBERS, json_option


@click.command()
@click.option("--alpha", type=NUMBERS, required=True, help="The parameters, as A1,A2,...")
@click.option("--lower", type=NUMBERS, help="A lower bound for each component.  [default: all 0]")
@click.option("--upper", type=NUMBERS, help="An upper bound for each component.  [default: all 1]")
@click.option("--largest", type=float, metavar="X", help="No box: P(largest component <= X).")
@click.option("--smallest", type=float, metavar="X", help="No box: P(smallest component <= X).")
@click.option(
    "--method",
    type=click.Choice(["auto", "exact", "saddlepoint", "convolution", "lugannani-rice"]),
    default="auto",
    show_default=True,
    help="auto is exact wherever that works. The last three are approximations.",
)
@json_option
def dirichlet(
    alpha: list[float],
    lower: list[float] | None,
    upper: list[float] | None,
    largest: float | None,
    smallest: float | None,
    method: str,
    as_json: bool,
) -> None:
    """The probability that a Dirichlet vector lies in a box.

    \b
    Example:
      ionchan dirichlet --alpha 10,8,8 --upper 0.45,0.3,0.3
    """
    from ionchan.api.dirichlet import probability

    warnings.simplefilter("always", RuntimeWarning)
    result = probability(alpha, lower, upper, largest, smallest, method)
    logarithm = result.log_probability
    if as_json:
        echo_json(
            {
                "probability": result.probability,
                "log_probability": logarithm if math.isfinite(logarithm) else None,
                "method": result.method,
            }
        )
        return
    shown: float | Decimal = result.probability
    if math.isfinite(logarithm) and shown < sys.float_info.min:
        shown = Decimal(logarithm).exp(Context(Emin=MIN_EMIN))
    click.echo(f"probability        {shown:.6g}")
    click.echo(f"natural logarithm  {logarithm:.10g}")
    click.echo(f"method             {result.method}")
