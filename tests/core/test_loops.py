"""Compiled steppers: whole graphs, the compiled loop, and doing without a compiler."""

from functools import partialmethod

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchlda as lda
from tests.core.test_compiled import Counting, Decay
from tests.problems import seeded
from torchlda.cli import main
from torchlda.core.compiled import CompiledCall
from torchlda.core.loops import compiled_steps
from torchlda.core.stacks import Stack
from torchlda.filters.gaussian.condensed import Condensed
from torchlda.filters.gaussian.legs import Legs
from torchlda.filters.gaussian.smoother import BackwardSampler, Smoother
from torchlda.filters.gaussian.summed import SummedFilter
from torchlda.filters.gaussian.tape import Link

pytestmark = pytest.mark.filterwarnings("error::torchlda.InputWarning")

TRACERS = lda.Tracers(3)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def waves(kmax=1):
    return lda.LinearFlow.turbulent(lda.GravityBasis(kmax), forcing=0.1j)


def tracks(steps):
    return lda.simulate(waves(), TRACERS, steps=steps, dt=0.01, generator=seeded()).observations


def whole(function):
    return torch.compile(function, fullgraph=True, backend="eager")


FILTERS = {
    "observation": lambda: lda.ConditionalGaussianFilter(waves(), TRACERS, form="observation"),
    "information": lambda: lda.ConditionalGaussianFilter(waves(), TRACERS, form="information"),
    "subset": lambda: lda.SubsetFilter(waves(), lda.Tracers(6), 3, prefactor=True),
    "euler": lambda: lda.EulerFilter(waves(), TRACERS),
    "diagonal": lambda: lda.DiagonalFilter(waves(), TRACERS),
    "constant diagonal": lambda: lda.ConstantDiagonalFilter(waves(10), TRACERS),
    "adaptive": lambda: lda.AdaptiveFilter(lda.AdaptiveFlow(waves(), dt=0.01), TRACERS),
    "summed": lambda: SummedFilter(waves(), TRACERS, window=1),
}


IN_A_LOOP = ["observation", "euler", "constant diagonal"]


@pytest.mark.parametrize("name", [name for name in FILTERS if name not in IN_A_LOOP])
def test_a_closed_form_step_is_one_graph(name):
    method = FILTERS[name]()
    (window,) = method.windows(tracks(1))
    assert_close(
        vars(whole(method.step)(method.init(), window)[0]),
        vars(method.step(method.init(), window)[0]),
    )


def test_a_call_of_the_filter_is_one_graph():
    method = FILTERS["observation"]()
    arguments = method.init(), tracks(2)
    assert_close(vars(whole(method)(*arguments)[0]), vars(method(*arguments)[0]))


def test_the_condensed_update_and_the_backward_steps_are_one_graph():
    method = FILTERS["observation"]()
    legs = Legs.gather(tracks(3), TRACERS, [0, 3], None)
    (evidence,) = Condensed.of(legs, method.flow.basis, 2).unbind(1)
    (window,) = method.windows(tracks(1))
    noise = torch.randn(5, 4 * method.process.modes, generator=seeded())

    def work(prior):
        belief, diagnostics = evidence.condition(prior)
        link = Link(belief, window.trail, diagnostics)
        smoothed, _ = smoother(smoother.init(link), link)
        sampled, _ = sampler(sampler.init(link, noise), link, noise)
        return smoothed.covariance, sampled

    smoother = Smoother()
    sampler = BackwardSampler()
    assert_close(whole(work)(method.init()), work(method.init()))


@pytest.mark.parametrize("name", IN_A_LOOP)
def test_a_run_takes_its_steps_in_one_compiled_loop(name):
    method = FILTERS[name]()
    expected = lda.run(method, tracks(12), every=1)
    backend = Counting()
    method.compile(backend=backend, fullgraph=True)
    found = lda.run(method, tracks(12), every=1)
    assert backend.runs == 1
    assert_close(found.mean, expected.mean)
    assert_close(found.variance, expected.variance)
    assert_close(vars(found.diagnostics_series), vars(expected.diagnostics_series))


def test_gradients_pass_through_compiled_steps():
    def gradient(backend):
        noise = nn.Parameter(torch.tensor(0.3))
        method = lda.EulerFilter(waves(), lda.Tracers(3, noise))
        if backend is not None:
            method.compile(backend=backend, fullgraph=True)
        return torch.autograd.grad(lda.run(method, tracks(5)).log_likelihood, noise)

    backend = Counting()
    assert_close(gradient(backend), gradient(None))
    assert backend.runs == 4  # the first step is not compiled


def test_a_step_that_breaks_the_graph_is_left_to_the_caller_with_a_warning():
    def step(state, given):
        total = state.mean + given.mean
        return lda.Moments(total if total > 2 else 2 * total, state.variance), given

    stepper = Decay()
    stepper.compile(backend="eager")
    ones = Stack(lda.Moments(torch.ones(4), torch.ones(4)), 4)
    with pytest.warns(lda.InputWarning, match="Decay could not be compiled.*branching"):
        assert compiled_steps(stepper, step, ones[0], ones) is None


def test_a_loop_that_is_compiled_wrongly_is_not_used():
    def wrong_in_a_loop(graph, inputs):
        if not any("scan" in node.name for node in graph.graph.nodes):
            return graph
        return lambda *tensors: [1.01 * values for values in graph(*tensors)]

    def step(state, given):
        return lda.Moments(state.mean + given.mean, state.variance), given

    stepper = Decay()
    stepper.compile(backend=wrong_in_a_loop)
    ones = Stack(lda.Moments(torch.ones(4), torch.ones(4)), 4)
    states, _ = compiled_steps(stepper, step, ones[0], ones)
    assert states.whole.mean.tolist() == [2, 3, 4, 5]


def test_a_hook_that_comes_after_compiling_is_called_once_a_step():
    stepper = nn.Sequential(nn.Identity())
    stepper._compiled_call_impl = CompiledCall(stepper, torch.compile(backend="eager"))
    ones = Stack(lda.Moments(torch.ones(4), torch.ones(4)), 4)

    def step(state, given):
        return lda.Moments(state.mean + stepper[0](given.mean), state.variance), given

    def means():
        return compiled_steps(stepper, step, ones[0], ones)[0].whole.mean.tolist()

    assert means() == [2, 3, 4, 5]
    calls = []
    stepper[0].register_forward_hook(lambda module, given, result: calls.append(1) or 2 * result)
    assert means() == [3, 5, 7, 9]
    assert len(calls) == 4


def test_without_a_compiler_there_is_one_warning_and_the_same_result():
    def no_compiler(graph, inputs):
        raise RuntimeError("No working C++ compiler found")

    def run(method):
        return lda.run(method, tracks(5)).mean

    def call(flow):
        return flow(torch.ones(2), 0.0, 0.1, torch.ones(2))

    for module, work in (FILTERS["diagonal"](), run), (Decay(), call):
        expected = work(module)
        module.compile(backend=no_compiler)
        with pytest.warns(lda.InputWarning, match=r"could not be compiled.*No working C\+\+"):
            assert_close(work(module), expected, rtol=0, atol=0)
        assert_close(work(module), expected, rtol=0, atol=0)  # another warning would be an error


def test_a_config_compiles_its_filters(tmp_path, monkeypatch):
    config = tmp_path / "small.yaml"
    config.write_text("""
        flow: {class: LinearFlow.turbulent, basis: {class: IncompressibleBasis, kmax: 1}}
        tracers: {count: 3}
        filter: DiagonalFilter
        steps: 150
        pictures: 0
        compile: true
    """)
    backend = Counting()
    monkeypatch.setattr(
        lda.Filter, "compile", partialmethod(lda.Filter.compile, backend=backend), raising=False
    )
    main(["run", str(config), "--out", str(tmp_path / "results")])
    assert backend.runs == 1
