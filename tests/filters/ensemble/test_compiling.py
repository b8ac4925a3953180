"""The ensemble filters and the simulator trace as one graph, and then give their plain results.

The backend only runs what was traced, so no test here needs a C++ compiler.
"""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlda as lda
from tests.problems import seeded

pytestmark = pytest.mark.filterwarnings("error::torchlda.InputWarning")


class Graphs(list):
    """A backend that keeps each graph that it is given."""

    def __call__(self, graph, example_inputs):
        self.append(graph)
        return graph

    def control_flow(self):
        """Return the names of the loops and the branches in the one graph."""
        (graph,) = self
        nodes = [node for part in graph.modules() for node in part.graph.nodes]
        names = {getattr(node.target, "__name__", None) for node in nodes}
        return names & {"scan", "while_loop", "cond"}


def compiled(stepper):
    torch.compiler.reset()
    graphs = Graphs()
    stepper.compile(backend=graphs, fullgraph=True)
    return graphs


def with_drifters():
    eddies = lda.LinearFlow.turbulent(lda.IncompressibleBasis(1))
    return lda.EnKF(lda.Carried(eddies, lda.Tracers(2), dt=0.05, spread=0.1), lda.Fixes(1.0), 5)


def with_particles():
    return lda.ParticleFilter(lda.Lorenz63(noise=1.0), lda.Sensor(4.0), 20, threshold=0.9)


@pytest.mark.parametrize(
    ("build", "control_flow"), [(with_drifters, {"scan"}), (with_particles, {"scan", "while_loop"})]
)
def test_a_run_is_one_loop(build, control_flow):
    """A forecast of several steps is a loop inside that loop."""
    method = build()
    twin = lda.measure(method.flow, method.sensor, 0.05 * np.arange(1, 5), generator=seeded())

    def run():
        posterior = lda.run(method, twin.measurements, keep="members", generator=seeded())
        return posterior.members, posterior.weights, posterior.variance, posterior.log_likelihood

    expected = run()
    graphs = compiled(method)
    assert_close(run(), expected)
    assert graphs.control_flow() == control_flow


def test_one_graph_of_the_letkf_serves_any_error():
    """The sharp measurements need the iteration, and the vague ones take the series."""
    letkf = lda.LETKF(lda.Lorenz96(10, spread=1.0), lda.Sensor(0.01), 3, radius=3.0, rotate=True)
    errors = torch.tensor([5.0, 5.0, 0.3, 5.0]).view(4, 1, 1).expand(4, 1, 10)
    seen = lda.Measurements(0.05 * np.arange(1, 5), torch.zeros(4, 1, 10), errors=errors)

    def run():
        return lda.run(letkf, seen, keep="members", generator=[seeded()]).members

    expected = run()
    graphs = compiled(letkf)
    assert_close(run(), expected, rtol=0, atol=1e-4)
    assert graphs.control_flow() == {"scan", "cond"}


@pytest.mark.parametrize("has_modes", [False, True])
def test_a_simulation_is_one_loop(has_modes):
    eddies = lda.LinearFlow.turbulent(lda.IncompressibleBasis(2))
    simulator = lda.Simulator(eddies if has_modes else lda.MeanderingJet(), lda.Tracers(2))
    start = simulator.init(seeded(), positions=torch.ones(2, 2))

    def run():
        end, twin = simulator.run(start, torch.full((4,), 0.01, dtype=torch.float64), seeded())
        return end.tensors(), twin.tensors()

    expected = run()
    graphs = compiled(simulator)
    assert_close(run(), expected)
    assert graphs.control_flow() == {"scan"}


def test_four_d_var_stays_out_of_the_compiler():
    method = lda.FourDVar(lda.Lorenz63(dt=0.05), lda.Sensor(1.0), 0.5, window=2, iterations=2)
    twin = lda.measure(method.flow, method.sensor, [0.05, 0.1], generator=seeded())
    expected = lda.run(method, twin.measurements, generator=seeded()).mean
    graphs = Graphs()
    method.compile(backend=graphs)
    assert_close(lda.run(method, twin.measurements, generator=seeded()).mean, expected)
    assert not graphs
