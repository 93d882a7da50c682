"""A learned policy, and its file."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from drcc_jax.arrays import Array, Floats
from drcc_jax.exceptions import InputError
from drcc_jax.files import write_atomically
from drcc_jax.layer import DRCCLayer
from drcc_jax.operation import band
from drcc_jax.operation.clock import Spans
from drcc_jax.operation.dispatcher import check_layer
from drcc_jax.operation.history import History, check_fits
from drcc_jax.operation.model import Model, OwnModel, own_model
from drcc_jax.operation.online import Rule
from drcc_jax.opf.system import System
from drcc_jax.records.documents import document_text, read_document
from drcc_jax.records.system_record import system_from, system_record
from drcc_jax.uncertainty import Ellipsoid
from drcc_jax.uncertainty.inputs import real_array

FORMAT, FORMAT_VERSION = "drcc-jax policy", 1
_call = jax.jit(Model.__call__)


@dataclasses.dataclass(frozen=True)
class Ledger:
    """Which rows a policy has met. Times are seconds since 1970.

    Attributes:
        step: the seconds in a row.
        in_utc: whether the times came with a zone; None until there have been times.
        learned, counted: the periods that it was learned on, and that the rule has counted.
        pending: the results of a backtest's last rows, which the delay still withholds.
        issued: the time and the wanted radius of the rows scheduled last.
    """

    step: int
    in_utc: bool | None
    learned: Spans = ()
    counted: Spans = ()
    pending: tuple[int, ...] = ()
    issued: tuple[tuple[int, float], ...] = ()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """A model of each period's errors, with the rule that adapts its radius. It never changes.

    Attributes:
        kind: ``"default"``, ``"static"``, ``"quantile"`` or ``"own"``.
        system: the one that it was learned on. It serves any system with the same sites.
        sites: the names of the history's columns, if it had any.
        source: how the command read the history, for ``drcc-jax dispatch``.
    """

    kind: str
    model: Model
    rule: Rule
    system: System
    sites: tuple[str, ...] | None
    mean_features: Floats
    ledger: Ledger
    source: Mapping[str, object] = dataclasses.field(default_factory=dict)

    @property
    def target(self) -> float:
        return self.rule.target

    @property
    def radius(self) -> float:
        """The radius for the next row."""
        return self.rule.radius

    def stats(self, forecast: ArrayLike, features: ArrayLike | None = None) -> Ellipsoid:
        """One row's ellipsoid, for ``layer(*stats, 1.0, forecast=forecast)``.

        It works under ``jit``, ``vmap`` and ``grad``. Where the policy has features and none are
        given, it warns and takes their means.
        """
        if features is None and self.mean_features.size:
            warnings.warn(
                f"This policy was learned with {self.mean_features.size} feature(s). Without "
                "features=, their means are used and the reliability may be lower.",
                stacklevel=2,
            )
        features = self.mean_features if features is None else features
        mu, factor = _call(
            self.model,
            _one_row("forecast", forecast, len(self.system.buses)),
            _one_row("features", features, self.mean_features.size),
        )
        return Ellipsoid(mu, factor, jnp.asarray(self.radius, float))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file, atomically. Of your own model it holds the weights, not the code."""
        write_atomically(path, self.as_json())

    def as_json(self) -> str:
        """The text that :meth:`save` writes."""
        content = {
            "kind": self.kind,
            "sites": self.sites,
            "rule": dataclasses.asdict(self.rule),
            "ledger": dataclasses.asdict(self.ledger),
            "source": self.source,
            "mean_features": self.mean_features,
            "weights": _stored(self.model.weights),
            "constants": _stored(self.model.constants),
            "system": system_record(self.system),
        }
        return document_text(FORMAT, FORMAT_VERSION, content, {})

    def __repr__(self) -> str:
        return (
            f"Policy({self.kind} model, {len(self.system.buses)} sites, target={self.target:g}, "
            f"radius={self.radius:.3f})"
        )


def load_policy(path: str | os.PathLike[str], model: OwnModel | None = None) -> Policy:
    """Read a file that :meth:`Policy.save` wrote. Nothing in it is run.

    Args:
        model: for a policy with your own model, one of the same structure, to take the weights.
    """
    content = read_document(path, FORMAT, FORMAT_VERSION)
    if (content.get("kind") == "own") != (model is not None):
        raise InputError(
            f"{path} holds the weights of your own model, but not its code. Load it in Python, "
            "with load_policy(path, model) and a model of the same structure."
            if model is None
            else f"{path} holds a built-in model, so load it without one of your own."
        )
    try:
        return _policy_from(content, model)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__} {error}.") from None


def check_policy(layer: DRCCLayer, policy: Policy, history: History) -> None:
    """Refuse a policy for other sites, other features or another clock."""
    check_layer(layer)
    if not isinstance(policy, Policy):
        raise InputError(f"policy is a {type(policy).__name__}; pass what learn_policy returns.")
    ours, theirs = policy.system.buses.tolist(), layer.system.buses.tolist()
    if ours != theirs:
        raise InputError(
            f"The policy is for other sites: it was learned for buses {ours}, and this system has "
            f"its sites at buses {theirs}."
        )
    check_fits(history, layer.system)
    if policy.sites and history.sites and policy.sites != history.sites:
        raise InputError(
            f"The policy is for other sites: it was learned for {list(policy.sites)}, and these "
            f"rows are for {list(history.sites)}."
        )
    if history.features.shape[1] != policy.mean_features.size:
        raise InputError(
            f"The policy was learned with {policy.mean_features.size} feature(s), but these rows "
            f"have {history.features.shape[1]}."
        )
    if history.times is not None and policy.ledger.in_utc not in (None, history.in_utc):
        had, have = ("a", "none") if policy.ledger.in_utc else ("no", "one")
        raise InputError(
            f"The policy's times had {had} time zone and these have {have}, so they cannot be "
            "compared. Give the zone for both or for neither."
        )


def _one_row(name: str, values: ArrayLike, count: int) -> Array:
    row = real_array(name, values)
    row = row.reshape(1) if row.ndim == 0 else row
    if row.shape != (count,):
        hint = " For many rows, use jax.vmap." * (row.ndim > 1)
        raise InputError(f"{name} has shape {row.shape}, but the policy needs ({count},).{hint}")
    if isinstance(row, np.ndarray) and not np.isfinite(row).all():
        raise InputError(f"{name} is NaN or infinite at index {np.argmin(np.isfinite(row))}.")
    return row


def _stored(arrays: Mapping[str, Array]) -> dict[str, dict[str, object]]:
    return {
        name: {"shape": np.shape(array), "values": np.asarray(array, float).ravel()}
        for name, array in arrays.items()
    }


def _arrays(stored: Mapping[str, Any]) -> dict[str, Array]:
    return {
        name: np.array(entry["values"], float).reshape(entry["shape"])
        for name, entry in stored.items()
    }


def _policy_from(content: Mapping[str, Any], template: OwnModel | None) -> Policy:
    system, weights = system_from(content["system"]), _arrays(content["weights"])
    mean_features = np.array(content["mean_features"], float)
    if template is None:
        model = Model(weights, _arrays(content["constants"]), band.band)
    else:
        model = _filled(own_model(template, len(system.buses), mean_features.size), weights)
    ledger: dict[str, Any] = {name: _tuples(value) for name, value in content["ledger"].items()}
    return Policy(
        kind=content["kind"],
        model=model,
        rule=Rule(**content["rule"]),
        system=system,
        sites=_tuples(content["sites"]),
        mean_features=mean_features,
        ledger=Ledger(**ledger),
        source=dict(content["source"]),
    )


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _filled(template: Model, weights: dict[str, Array]) -> Model:
    saved, given = ({k: v.shape for k, v in w.items()} for w in (weights, template.weights))
    for name in sorted(saved.keys() | given.keys()):
        if saved.get(name) != given.get(name):
            raise InputError(
                f"The model does not match the file: weight {name} has shape {given.get(name)} in "
                f"the model and {saved.get(name)} in the file."
            )
    return template.with_weights(
        {k: weights[k].astype(v.dtype) for k, v in template.weights.items()}
    )
