"""The methods for missed events by name, and the refinement that every use of one goes through."""

import math
import pkgutil
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeVar

import numpy as np

from ionchan.base.errors import ComputationError, InputError, suggestion
from ionchan.base.lazy import lazy
from ionchan.base.notices import Notice, warning
from ionchan.experiment.experiment import Experiment
from ionchan.model.chain import Chain, Layout
from ionchan.model.elements import SIDES
from ionchan.numerics.tape import Tape
from ionchan.omission.kernel import Kernel
from ionchan.records import DeadTime

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Method:
    """A way to compute apparent dwells, and what it can do.

    An ``exact`` one bounds its own error. One that is ``differentiable`` has an adjoint; for any
    other, a fit takes differences. ``most_classes`` is None if there is no limit. An
    approximate one has a ``caveat``, to which the function at ``note_path`` may add a sentence.
    """

    name: str
    kernel_path: str
    _: KW_ONLY
    exact: bool = False
    differentiable: bool = False
    most_classes: int | None = 2
    sweeps: bool = False
    caveat: str = ""
    note_path: str | None = None

    @lazy
    def kernel(self) -> type[Kernel]:
        """Its kernel's class, which is imported only when it is wanted."""
        return imported(self.kernel_path)

    def check(self, layout: Layout) -> None:
        """Raise unless the method can compute a record that has this layout."""
        if self.most_classes is not None and (
            len(layout.classes) > self.most_classes or not set(layout.classes) <= set(SIDES)
        ):
            what = "several channels" if layout.channels > 1 else "sub-conductance levels"
        elif layout.start is not None and not self.sweeps:
            what = "sweeps after a jump"
        else:
            return
        raise InputError(f"the {self.name} method cannot treat {what}. Use the exact method.")


def imported(path: str) -> Any:
    """What one of a `Method`'s paths names."""
    return pkgutil.resolve_name(f"ionchan.omission.{path}")


EXACT = Method(
    "exact",
    "exact.kernel:ExactKernel",
    exact=True,
    differentiable=True,
    most_classes=None,
    sweeps=True,
)
METHODS = {
    method.name: method
    for method in [
        EXACT,
        Method(
            "hybrid",
            "hybrid:HybridKernel",
            differentiable=True,
            caveat="Its estimates can be out by about 10%, which their errors do not include.",
            note_path="hybrid:fallback_note",
        ),
        Method(
            "saddlepoint",
            "saddlepoint.density:SaddlepointKernel",
            caveat="Where time scales mix, its estimates can be out by far more than their errors.",
        ),
    ]
}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"there is no method '{name}'. {suggestion(str(name), METHODS)}")
    return METHODS[name]


def refine(
    method: Method,
    chain: Chain,
    dead_time: DeadTime,
    compute: Callable[[Kernel], tuple[_Result, float]],
    *,
    recording: bool = False,
) -> _Result:
    """Run ``compute`` on ever finer kernels, until its error, given in tolerances, is at most 1.

    Failing that, return the best that it gave. The caller then has to warn or raise.
    """
    method.check(chain.layout)
    best: tuple[float, _Result] | None = None
    failures = []
    for refinement in method.kernel.refinements(chain):
        kernel = None
        with np.errstate(all="ignore"):
            try:
                kernel = method.kernel(chain, dead_time, refinement, Tape(recording))
                result, excess = compute(kernel)
            except ComputationError as error:
                failures.append(error)
            else:
                excess = math.inf if math.isnan(excess) else float(excess)
                if best is None or excess <= best[0]:
                    best = excess, result
                if excess <= 1:
                    break
        if kernel is not None and kernel.is_resolved():
            break
    if best is None:
        raise failures[0]
    return best[1]


def method_warnings(experiment: Experiment, name: str) -> list[Notice]:
    """The warning that goes with an approximate method's results. An exact one has none."""
    if (method := method_named(name)).exact:
        return []
    harm = method.caveat
    if method.note_path:
        harm += imported(method.note_path)(experiment)
    text = f"the {name} method is approximate. {harm} Confirm its results by the exact method."
    return [warning("approximate-method", text)]
