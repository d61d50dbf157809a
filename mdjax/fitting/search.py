"""The search for the best fit."""

import numpy as np

from mdjax.data import Observations
from mdjax.fitting.loop import Run
from mdjax.fitting.methods import Outcome
from mdjax.fitting.newton import DENSE_LIMIT, QuasiNewton
from mdjax.fitting.options import Options
from mdjax.fitting.placement import Hosts
from mdjax.fitting.problem import Problem
from mdjax.fitting.start import template_point


def search(problem: Problem, data: Observations, hosts: Hosts, options: Options) -> Outcome:
    x = template_point(problem.space)
    algorithm = QuasiNewton(np.array(30, np.int32), dense=x.size <= DENSE_LIMIT)
    run = Run(algorithm, problem, x, options.tol).climb(options.max_steps)
    return Outcome(run, problem.space.template._objective, False)
