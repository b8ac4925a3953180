"""A calibrated or trained model as one file."""

from os import PathLike
from pathlib import Path

import torch
from torch import Tensor, nn

from torchlda._version import __version__
from torchlda.bases.basis import Basis
from torchlda.core.archives import read_archive, write_archive
from torchlda.core.errors import InputError
from torchlda.core.files import Format, check_output, reading
from torchlda.flows.linear import LinearFlow
from torchlda.flows.multiplicative import MultiplicativeFlow, standard_values
from torchlda.flows.neural.adaptive import AdaptiveFlow
from torchlda.flows.neural.hybrid import HybridFlow
from torchlda.flows.neural.networks import AdvectionNetwork, OnGrid, ResidualPerceptron
from torchlda.flows.spectral import SpectralFlow
from torchlda.inference.series import Parameters
from torchlda.inference.tracks import parameters_of

MODEL, LABEL = Format("a model that save_model wrote", 1, "format_version"), "torchlda model"
# Each kind of model, and the arguments that it is made with besides its linear flow and its network.
SETTINGS: dict[type, dict[str, type]] = {
    LinearFlow: {},
    MultiplicativeFlow: {},
    HybridFlow: {"dt": float},
    AdaptiveFlow: {"dt": float, "inputs": int, "memory": float},
}
KINDS = {kind.__name__: kind for kind in SETTINGS}


def save_model(model: SpectralFlow, path: str | PathLike[str]) -> None:
    """Write a `LinearFlow`, `MultiplicativeFlow`, `HybridFlow` or `AdaptiveFlow`. The file holds numbers, and no code.

    >>> import tempfile, torchlda as lda
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lda.save_model(lda.LinearFlow.uniform(damping=0.5, noise=1.0), f"{folder}/model.pt")
    ...     lda.load_model(f"{folder}/model.pt").process.damping
    tensor([0.5000])
    """
    if type(model) not in SETTINGS:
        raise InputError(f"Only these can be saved as a model: {', '.join(KINDS)}. This is a {type(model).__name__}.")
    check_output(path := Path(path))
    linear = model if isinstance(model, LinearFlow) else model.linear
    assert isinstance(linear, LinearFlow)
    linear.require_steady("A saved model")
    own = {} if model is linear else {k: x for k, x in model.state_dict().items() if not k.startswith("linear.")}
    content = {
        "format": LABEL,
        **MODEL.stamp,
        "torchlda": __version__,
        "kind": type(model).__name__,
        "basis": model.basis.arguments(),
        "linear": _stored(vars(parameters_of(linear))),
        "settings": {name: plain(getattr(model, name)) for name, plain in SETTINGS[type(model)].items()},
        "network": _described(getattr(model, "network", None)),
        "weights": _stored(own),
    }
    write_archive(path, content)


def load_model(path: str | PathLike[str], network: nn.Module | None = None) -> SpectralFlow:
    """The model that `save_model` wrote, on the CPU, in the default precision, and ready to use.

    Args:
        network: If the model had a network of your own, a new one like it. Its weights come from the file. It is put
            in an `OnGrid` if that one was.
    """
    with reading(path := Path(path)):
        if "optimizer_states" in (content := read_archive(path)):
            raise InputError("it is a checkpoint, for train to resume. Write the trained model with save_model.")
        MODEL.check(content, content.get("format") == LABEL)
        try:
            return _built(content, network).eval()
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"it is damaged ({error!r}).") from None


def _built(content: dict, network: nn.Module | None) -> SpectralFlow:
    basis, kind = Basis(**content["basis"]), KINDS[content["kind"]]
    linear = LinearFlow(basis, Parameters(**content["linear"]).process().to(basis.size))
    if network is not None and content["network"] is None:
        raise InputError(f"it holds a {kind.__name__}, which has no network.")
    if kind is LinearFlow:
        return linear
    if kind is MultiplicativeFlow:  # its tables are among the weights
        model = kind(linear, standard_values(), torch.ones_like(standard_values()))
    else:
        model = kind(linear, _network(content["network"], basis, network), **content["settings"])
    try:
        model.load_state_dict({f"linear.{name}": x for name, x in linear.state_dict().items()} | content["weights"])
    except RuntimeError as error:
        raise InputError(f"its weights do not fit this network. {str(error).splitlines()[1].strip()}") from None
    return model


def _stored(values: dict[str, object]) -> dict[str, object]:
    return {name: x.detach().cpu().contiguous().clone() if isinstance(x, Tensor) else x for name, x in values.items()}


def _described(network: nn.Module | None) -> dict | None:
    if type(network) is AdvectionNetwork:
        return {"kind": "advection", "channels": network.channels, "width": network.width}
    if type(network) is ResidualPerceptron:
        return {"kind": "perceptron", "inputs": network.direct.in_features, "outputs": network.direct.out_features}
    if type(network) is OnGrid:
        return {"kind": "grid", "name": type(network.network).__name__}
    return None if network is None else {"kind": "own", "name": type(network).__name__}


def _network(described: dict, basis: Basis, given: nn.Module | None) -> nn.Module:
    if given is not None:
        return OnGrid(basis, given) if described["kind"] == "grid" and not isinstance(given, OnGrid) else given
    if described["kind"] == "advection":
        return AdvectionNetwork(basis, described["channels"], described["width"])
    if described["kind"] == "perceptron":
        return ResidualPerceptron(described["inputs"], described["outputs"])
    raise InputError(f"it holds the weights of a {described['name']}, but not its code. Give a new one as network.")
