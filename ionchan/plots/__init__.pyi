from .diagnostics import plot_adjacent as plot_adjacent
from .diagnostics import plot_autocorrelation as plot_autocorrelation
from .diagnostics import plot_histogram as plot_histogram
from .diagnostics import plot_qq as plot_qq
from .export import save_figure as save_figure
from .mechanism import plot_mechanism as plot_mechanism
from .trace import plot_trace as plot_trace
