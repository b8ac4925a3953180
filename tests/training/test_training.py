"""Training on fields and on tracks: gradients, known parameters, and resuming."""

import lightning
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.testing import assert_close

import torchlda as lda
from benchmarks.training import peak
from tests.problems import seeded, turbulent_twin
from torchlda.core.layout import abs_squared
from torchlda.filters.likelihood import filter_with_checkpointing
from torchlda.flows.running import first_state, trajectory

PICTURED = {"progress": False, "accelerator": "cpu"}
QUIET = PICTURED | {"pictures": False}  # a picture takes longer than most of these trainings
PARAMETER_TOLERANCE = 0.08  # about four standard errors of a learnt parameter
FILTERS = {
    "adaptive": lambda linear, tracers: lda.AdaptiveFilter(
        lda.AdaptiveFlow(linear, dt=0.025), tracers
    ),
    "ensemble": lambda linear, tracers: lda.ETKF(lda.HybridFlow(linear, dt=0.025), tracers, 6),
}


@pytest.mark.parametrize("name", FILTERS)
def test_gradients_through_40_steps_match_finite_differences(name, float64):
    linear, tracers, twin = turbulent_twin(kmax=1, count=2, steps=40, dt=0.025)
    method = FILTERS[name](linear, tracers)
    method.model.gate.data.fill_(0.02)
    parameters = list(method.parameters())
    start = parameters_to_vector(parameters).detach()

    def likelihood(change):
        vector_to_parameters(start + change, parameters)
        return filter_with_checkpointing(method, None, twin.observations, 10, seeded())[
            1
        ].log_likelihood

    gradient = parameters_to_vector(torch.autograd.grad(likelihood(0), parameters))
    direction = torch.randn_like(start)
    with torch.no_grad():
        slope = (likelihood(1e-6 * direction) - likelihood(-1e-6 * direction)) / 2e-6
    assert_close(gradient @ direction, slope, rtol=1e-5, atol=0)


def test_memory_does_not_grow_with_the_record_and_recomputing_saves_it():
    short, long = (peak(steps, segment=9, recompute=3, batch=64) for steps in (18, 36))
    assert long <= 1.01 * short < 0.7 * peak(9, segment=9, recompute=None, batch=64)


def test_fields_give_back_the_parameters_of_a_linear_flow(tmp_path):
    recorded = lda.record(
        lda.LinearFlow.uniform(0.5, 1.0, rotation=2.0, forcing=1.0), 4000, 0.25, runs=100
    )
    model = lda.LinearFlow.uniform(1.5, 0.5, rotation=1.0).learnable()
    training = lda.FieldTraining(
        model, recorded, horizon=2, batch_size=512, batches=40, learning_rate=0.1
    )
    found = lda.parameters_of(lda.train(training, tmp_path, epochs=3, **QUIET))
    values = torch.cat([found.damping, found.noise, found.frequency, found.forcing.real]).detach()
    assert_close(values, torch.tensor([0.5, 2**0.5, 2.0, 1.0]), rtol=0, atol=PARAMETER_TOLERANCE)


def test_tracks_give_back_the_parameters_of_a_linear_flow(tmp_path):
    tracers = lda.Tracers(2, 0.1)
    flow = lda.LinearFlow.uniform(1.0, 1.0, rotation=2.0)
    seen = lda.simulate(flow, tracers, steps=60, dt=0.2, batch=400, generator=seeded()).observations
    kalman = lda.ConditionalGaussianFilter(
        lda.LinearFlow.uniform(1.5, 1.5, 1.0).learnable(), tracers, window=1
    )
    training = lda.TrackTraining(kalman, seen, segment=2, recompute=None, learning_rate=0.1)
    found = lda.parameters_of(lda.train(training, tmp_path, epochs=4, **QUIET))
    values = torch.cat([found.damping, found.noise, found.frequency]).detach()
    assert_close(values, torch.tensor([1.0, 2**0.5, 2.0]), rtol=0, atol=PARAMETER_TOLERANCE)


def test_the_losses_of_the_segments_add_up_to_the_likelihood_of_the_record(tmp_path, float64):
    flow = lda.LinearFlow.uniform(1.0, 1.0)
    tracers = lda.Tracers(2, 0.1)
    seen = lda.simulate(flow, tracers, steps=12, dt=0.1, generator=seeded()).observations
    kalman = lda.ConditionalGaussianFilter(flow.learnable(), tracers, window=1)
    training = lda.TrackTraining(kalman, seen[:4], validation=seen[4:], segment=3)
    lda.train(training, tmp_path, epochs=1, **QUIET)
    whole = lda.run(kalman, seen[4:])
    expected = -whole.log_likelihood.detach() / whole.diagnostics.count
    assert float(training.trainer.callback_metrics["validation/loss"]) == pytest.approx(
        float(expected), rel=1e-5
    )


def test_a_hybrid_learns_advection_and_runs_free_for_ten_horizons(tmp_path):
    truth = lda.TopographicFlow(regime=2, kmax=2, damping=0.2, dt=0.05)
    recorded = lda.record(truth, 1200, 0.1, runs=60, skip=8)
    linear = lda.calibrate(recorded)
    hybrid = lda.HybridFlow(linear, dt=0.1)
    training = lda.FieldTraining(
        hybrid, recorded, horizon=3, batch_size=64, batches=50, learning_rate=0.05
    )
    lda.train(training, tmp_path, epochs=3, **QUIET)
    with torch.no_grad():
        starts = training.validation_starts
        scores = [
            lda.FieldTraining(x, recorded).score(starts, 3, seeded())
            for x in (hybrid, linear.learnable())
        ]
        start = first_state(hybrid, 0.0, torch.Size([200]), seeded())
        end = trajectory(hybrid, start, torch.tensor([0, 3.0]).numpy(), seeded(1))[-1]
    assert scores[0] < 0.9 * scores[1]
    assert 0.7 < (abs_squared(end).mean(0) @ hybrid.basis.gain).sqrt() / hybrid.speed < 1.4


def small(learning_rate=0.02):
    recorded = lda.record(lda.LinearFlow.turbulent(lda.IncompressibleBasis(1)), 10, 0.1)
    torch.manual_seed(0)
    hybrid = lda.HybridFlow(
        lda.calibrate(recorded), nn.Sequential(nn.Linear(8, 8), nn.Dropout()), dt=0.1
    )
    return lda.FieldTraining(hybrid, recorded, horizon=2, batches=3, learning_rate=learning_rate)


class Interrupt(lightning.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 7:
            raise KeyboardInterrupt


def test_an_interrupted_training_resumes_to_the_same_model(tmp_path):
    whole = lda.train(small(), tmp_path / "whole", epochs=4, **PICTURED)
    with pytest.raises(KeyboardInterrupt, match="checkpoints in"):
        lda.train(small(), tmp_path, epochs=4, callbacks=[Interrupt()], **PICTURED)
    with pytest.raises(lda.InputError, match="already holds"):
        lda.train(small(), tmp_path, epochs=4, **PICTURED)
    with pytest.raises(lda.InputError, match="another value of learning_rate"):
        lda.train(small(0.1), tmp_path, epochs=4, resume=True, **PICTURED)
    resumed = lda.train(small(), tmp_path, epochs=4, resume=True, **PICTURED)
    assert_close(resumed.state_dict(), whole.state_dict())
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["torchlda_format_version"] == 2


def on_tracks(noise=0.1, steps=8, seed=0, model=None):
    flow = lda.LinearFlow.uniform(1.0, 1.0)
    tracers = lda.Tracers(2, noise)
    seen = lda.simulate(flow, tracers, steps=steps, dt=0.1, generator=seeded(seed)).observations
    return lda.TrackTraining(
        lda.ConditionalGaussianFilter(model or flow.learnable(), tracers), seen, validation=0.25
    )


def on_fields(damping=1.0, interval=0.1, seed=0):
    recorded = lda.record(lda.LinearFlow.uniform(1.0, 1.0), 40 * interval, interval, seed=seed)
    hybrid = lda.HybridFlow(lda.LinearFlow.uniform(damping, damping**0.5), nn.Linear(2, 2), dt=0.1)
    return lda.FieldTraining(hybrid, recorded, horizon=2, batches=2)


@pytest.mark.parametrize(
    ("training", "change", "name"),
    [
        (on_tracks, {"noise": 0.2}, "tracers.noise"),
        (on_tracks, {"steps": 12}, "the record's shape"),
        (on_fields, {"damping": 4.0}, "linear.process.damping"),
        (on_fields, {"interval": 0.2}, "interval"),
    ],
)
def test_another_training_is_not_passed_off_as_a_resumed_one(tmp_path, training, change, name):
    lda.train(training(), tmp_path, epochs=1, **QUIET)
    with pytest.raises(lda.InputError, match=f"another value of {name}"):
        lda.train(training(**change), tmp_path, epochs=1, resume=True, **QUIET)
    with pytest.warns(lda.InputWarning, match="started on other data") as caught:
        lda.train(training(seed=1), tmp_path, epochs=1, resume=True, **QUIET)
    assert len(caught) == 1


def test_a_model_that_was_trained_in_place_can_be_trained_on(tmp_path):
    model = lda.train(on_tracks(), tmp_path, epochs=1, **QUIET)
    lda.train(on_tracks(model=model), tmp_path, epochs=2, resume=True, **QUIET)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["epoch"] == 1


def test_numpy_numbers_are_as_good_as_pythons(tmp_path):
    def trained(whole, real):
        linear = lda.LinearFlow.uniform(1.0, 1.0)
        hybrid = lda.HybridFlow(linear, dt=real(0.1))
        recorded = lda.record(linear, 4, real(0.1))
        counts = dict.fromkeys(["horizon", "batches", "batch_size", "seed"], whole(2))
        training = lda.FieldTraining(
            hybrid, recorded, learning_rate=real(0.01), validation=real(0.2), **counts
        )
        return lda.train(
            training, tmp_path / whole.__name__, epochs=whole(1), patience=whole(3), **QUIET
        ).state_dict()

    assert_close(trained(np.int64, np.float64), trained(int, float))


class FourierLayer(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(width // 2 + 1, dtype=torch.complex64))
        self.note = {"width": width}

    def forward(self, values):
        return torch.fft.irfft(torch.fft.rfft(values) * self.weight, self.note["width"])

    def get_extra_state(self):
        return self.note

    def set_extra_state(self, state):
        self.note = state


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_complex_weights_are_kept_trained_and_saved(tmp_path, dtype):
    linear = lda.LinearFlow.turbulent(lda.IncompressibleBasis(1))
    tracers = lda.Tracers(2)
    layer = FourierLayer(8)
    first = layer.weight.detach().to(dtype.to_complex(), copy=True)
    etkf = lda.ETKF(lda.HybridFlow(linear, layer, dt=0.01), tracers, 6).to(dtype)
    assert_close(layer.weight, first)
    seen = lda.simulate(linear, tracers, steps=8, dt=0.01, generator=seeded()).observations
    hybrid = lda.train(lda.TrackTraining(etkf, seen, segment=2), tmp_path, epochs=1, **PICTURED)
    assert (layer.weight.imag - first.imag).abs().max() > 1e-3
    path = tmp_path / "model.pt"
    lda.save_model(hybrid, path)
    layer.note = np.zeros(1)
    with pytest.raises(lda.InputError, match="only tensors and plain values, not numpy"):
        lda.save_model(hybrid, path)
    loaded = lda.load_model(path, FourierLayer(8))
    assert_close(loaded.network.weight, layer.weight.to(torch.complex64))


def test_it_stops_early_and_returns_the_best_epoch(tmp_path):
    class Spoil(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            module.model.log_level.data.fill_(2.0 if trainer.current_epoch > 0 else 0.0)

    model = lda.train(small(1e-4), tmp_path, epochs=20, patience=2, callbacks=[Spoil()], **QUIET)
    losses = [
        event.value for event in EventAccumulator(str(tmp_path)).Reload().Scalars("validation/loss")
    ]
    assert len(losses) == 3
    assert losses[0] < min(losses[1:])
    assert model.log_level.abs() < 0.01
    moved = tmp_path.rename(tmp_path.with_name("moved"))
    for patience in 2, 4:  # it stays stopped; and with more patience it remembers its best
        again = lda.train(
            small(1e-4),
            moved,
            epochs=20,
            patience=patience,
            resume=True,
            callbacks=Spoil(),
            **QUIET,
        )
        assert_close(again.state_dict(), model.state_dict())
        assert torch.load(moved / "last.ckpt")["epoch"] == patience


def test_validation_finds_particles_where_their_fixes_are(tmp_path):
    flow = lda.LinearFlow.uniform(1.0, 0.05, forcing=1.0)
    fixes = lda.Fixes(0.02)
    seen = lda.measure(
        lda.Carried(flow, lda.Tracers(2, 0), dt=0.1),
        fixes,
        0.1 * torch.arange(1, 21),
        generator=seeded(),
    )
    enkf = lda.EnKF(lda.Carried(flow.learnable(), lda.Tracers(2, 0), dt=0.1), fixes, 20)
    training = lda.TrackTraining(enkf, seen.measurements, validation=0.25, recompute=None)
    assert isinstance(lda.train(training, tmp_path, epochs=1, **PICTURED), lda.LinearFlow)
    # With the fixes' error alone, the loss would be -2.5.
    assert training.trainer.callback_metrics["validation/loss"] < -1.5


def test_no_forecast_reaches_across_runs_or_into_the_validation():
    flow = lda.LinearFlow.uniform(1.0, 1.0)
    recorded = lda.record(flow, 24, 1.0, runs=2, skip=2)
    training = lda.FieldTraining(flow.learnable(), recorded, horizon=2, validation=0.4)
    assert training.training_starts.tolist() == [0, 1, 2, 3, 10, 11, 12, 13]
    assert training.validation_starts.tolist() == [6, 7, 16, 17]
    with pytest.raises(lda.InputError, match="must exceed the horizon"):
        lda.FieldTraining(flow.learnable(), recorded, horizon=4, validation=0.4)
    with pytest.raises(lda.InputError, match="no parameters to train"):
        lda.FieldTraining(flow, recorded)
