"""Saving and loading: the file around a model or a result."""

import json
import os
import secrets
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mdjax._arrays import is_traced
from mdjax.data.formulas.encoding import check_context
from mdjax.inference.result import FitResult
from mdjax.inference.scores import row_scores, weighted_mean
from mdjax.models.base.model import Model
from mdjax.models.base.precision import for_user
from mdjax.storage.custom import TemplateError
from mdjax.storage.models import Reader, Writer
from mdjax.storage.results import read_result, write_result
from mdjax.storage.values import InvalidError, Node

FORMAT, VERSION = "mdjax", 3


def save(model_or_result: Model | FitResult, path: str | os.PathLike[str]) -> None:
    """Write a model or a `FitResult` as JSON, exact to the bit.

    The file appears whole or not at all, and replaces any that was there. A result holds the rows
    that it was fitted to; to share a fit without them, save ``result.model``.

    Args:
        model_or_result: Any model, with or without batch axes, or a result.
        path: The file to write. Its folder must exist.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "model.json")
        ...     md.save(md.PH([1.0], [[-2.0]]), path)
        ...     md.load(path).S.tolist()
        [[-2.0]]
    """
    is_result = isinstance(model_or_result, FitResult)
    model = model_or_result.model if isinstance(model_or_result, FitResult) else model_or_result
    if not isinstance(model, Model):
        raise TypeError(
            f"save takes an mdjax model or a FitResult and then a path, got {type(model).__name__}"
        )
    if is_traced(model):
        raise TypeError("a model cannot be saved under jit, vmap or grad; return it first")
    path, writer = _as_path(path), Writer()
    document = {"format": FORMAT, "version": VERSION, "model": writer.part(model), "fit": None}
    try:
        # A file that could not be loaded is better refused now.
        _read_model(Node(document), writer.custom)
    except InvalidError as error:
        raise ValueError(f"nothing was saved, since {error}") from error
    if is_result:
        document["fit"] = write_result(model_or_result)  # type: ignore[arg-type]
    _write_atomically(path, _layout(document) + "\n")


def load(
    path: str | os.PathLike[str],
    *,
    template: Any = None,
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Read the model or the `FitResult` that `save` wrote. No code in the file is run.

    Arrays keep their precision: where JAX is set to float32, float64 ones stay NumPy arrays.

    Args:
        path: The file.
        template: Needed if the model has a transform, gate or link of your own: a model with the
            same ones, such as the start of the fit, or just that part, or a list of the parts.
            It gives the code, and the file gives the numbers.
        context: Your own names that the formula uses, as for `fit`. Passing any mapping, even an
            empty one, says that you trust the file: ``predict`` then runs any expression in its
            formula, and not only arithmetic and the listed functions.

    Raises:
        ValueError: If the file is cut short, foreign, invalid or from a newer version.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "model.json")
        ...     md.save(md.ProportionalIntensities(md.PH.init(2), [0.5], link=jnp.cosh), path)
        ...     md.load(path, template=jnp.cosh).coefficients.tolist()
        [0.5]
    """
    path, custom = _as_path(path), _custom_parts(template)
    check_context(context)
    try:
        document = _parse(path)
        model = for_user(_read_model(document, custom))
        fit = document.field("fit")
        if fit.value is None:
            return model
        result = read_result(fit, model, context)
        if custom:
            _check_code(result, path)
        return result
    except InvalidError as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    except TemplateError as error:
        raise ValueError(f"{path} cannot be loaded as it is: {error}") from None
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be an mdjax file") from None


def _check_code(result: FitResult, path: Path) -> None:
    """Warn of a template with the right names that computes something else, as lambdas can."""
    weights, count = result._data.weights, result.num_observations
    if result.objective != "log-likelihood" or not np.isclose(weights.sum(), count):
        return
    found = weighted_mean(row_scores(result.model, result._data), weights) * count
    # A fit may have worked in float32.
    if not np.isclose(found, result.log_likelihood, rtol=1e-4, atol=1e-4 * len(weights)):
        warnings.warn(
            f"{path} was saved with a log-likelihood of {result.log_likelihood:.6g}, but with the "
            f"code of this template it is {found:.6g}; pass the transform, gate or link of the fit",
            stacklevel=3,
        )


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be text or a pathlib.Path, got {type(path).__name__}")
    return Path(path).expanduser()


def _custom_parts(template: Any) -> list[Any]:
    if isinstance(template, FitResult):
        template = template.model
    if isinstance(template, Model):
        writer = Writer()
        writer.part(template)
        return writer.custom
    return [] if template is None else list(template) if type(template) is list else [template]


def _read_model(document: Node, custom: list[Any]) -> Any:
    # In float32 the constructors would take a slow exit of a float64 model for none at all.
    with jax.enable_x64(True), jax.core.eval_context(), np.errstate(all="ignore"):
        return Reader(custom).model(document.field("model"))


def _parse(path: Path) -> Node:
    """The document, if it is ours and of a version that we know."""
    raw = path.read_bytes()
    foreign = ValueError(f"{path} is not a file that md.save wrote")
    if not raw.strip():
        raise ValueError(f"{path} is empty; save it again, or restore it from a copy")
    try:
        # From bytes, json detects a byte-order mark and UTF-16, which an editor may have added.
        document = json.loads(raw, parse_constant=_refuse_constant, object_pairs_hook=_unique)
    except ValueError as error:
        start = b"".join(raw[:400].replace(b"\0", b"").split()).lstrip(b"\xef\xbb\xbf\xff\xfe")
        if FORMAT.encode() not in start and not b'{"format":"mdjax'.startswith(start):
            raise foreign from None
        raise ValueError(
            f"{path} is cut short or damaged ({error}); save it again, or restore it from a copy"
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise foreign
    version = Node(document).field("version")
    if version.of(int) > VERSION:
        raise ValueError(
            f"{path} has format version {version.value}, but this mdjax reads only up to "
            f"{VERSION}; upgrade mdjax"
        )
    if version.value < 1:
        raise version.invalid(f"is {version.value}, but versions start at 1")
    return Node(document)


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not JSON")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        names = [name for name, _ in pairs]
        raise ValueError(f"the field {max(fields, key=names.count)!r} occurs twice")
    return fields


def _layout(value: Any, indent: str = "") -> str:
    """Strict JSON with a line for each field, and each array on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value and "dtype" not in value:
        lines = [f"{inner}{json.dumps(k)}: {_layout(v, inner)}" for k, v in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _layout(v, inner) for v in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def _write_atomically(path: Path, text: str) -> None:
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise ValueError(f"path must name a regular file, but {path} is a folder or a device")
    partial = target.with_name(f".mdjax-{secrets.token_hex(8)}.tmp")
    try:
        with partial.open("x", encoding="ascii", newline="\n") as file:
            if target.exists():
                shutil.copymode(target, partial)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)
