from .problems.generator import random_problem as random_problem
from .problems.problem import Problem as Problem
from .report.plots import plot_convergence as plot_convergence
from .report.plots import plot_error as plot_error
from .report.plots import plot_heatmap as plot_heatmap
from .report.plots import plot_success as plot_success
from .report.results import Results as Results
from .sweeps.sweep import sweep as sweep
