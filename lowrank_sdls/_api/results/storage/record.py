"""A result as a header and arrays. docs/storage.md describes the format.

Every key is spelt out here rather than taken from a class, so that renaming a field in the code
cannot change what a file means.
"""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...._dual.monitor import Status, Step
from ...._dual.warm_start import Multiplier, ProbeRecord, WarmStart, signature
from ...._inputs.matrices.adjusted import AdjustedMatrix
from ...._inputs.reading.labels import Labels, dims_of
from ...._inputs.reading.space import Space
from ...._inputs.reading.symmetry import SkewPart
from ...._inputs.statement import Group
from ...._operators import Factored, Operator, Resolvents
from ...._support.types import PANEL_WIDTH
from ..certificate import Certificate
from ..origin import Origin
from ..report import Summary
from .archive import Refused, read_archive, write_archive
from .encoded_labels import decode_labels, encode_labels
from .matrices import Reader, Writer, expect, typed

FORMAT, VERSION = "lowrank_sdls.result", 4

_STEP = ("residual", "violation", "objective", "dual_bound", "nmatvec", "time")
_TABLE = ("before", "after", "lower", "upper", "multiplier", "binds")
_CERTIFICATE = ("psd", "evidence", "objective", "dual_bound", "violation")
_PANELS = ("members", "rows", "gains")
_PLAIN = ("distance", "message", "method", "route", "nmatvec")


def write(path: str | os.PathLike[str], result: Mapping[str, Any]) -> None:
    """Save a `Result`, given as its fields."""
    writer = Writer()
    record = _record(writer, result)
    header = json.dumps({"format": FORMAT, "version": VERSION, **record})
    write_archive(path, {"header": np.frombuffer(header.encode(), np.uint8), **writer.arrays})


def read(path: str | os.PathLike[str], G: Any) -> dict[str, Any]:
    """The fields of the `Result` in a file."""
    with open(path, "rb") as file:
        try:
            arrays = read_archive(file)
            return _fields(Reader(arrays, G), _header(arrays), G)
        except Refused as error:
            raise ValueError(f"{os.fsdecode(path)} {error}") from error.__cause__
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # zipfile, json, NumPy and pandas each have several of their own
            why = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{os.fsdecode(path)} is truncated or damaged ({why})") from error


def _record(writer: Writer, result: Mapping[str, Any]) -> dict[str, Any]:
    X, table, warm = result["X"], result["_summary"], result["_warm_start"]
    history = np.array([[getattr(step, key) for key in _STEP] for step in result["history"]])
    return (
        {key: result[key] for key in _PLAIN}
        | {
            "status": result["status"].name,
            "certificate": {key: getattr(result["certificate"], key) for key in _CERTIFICATE},
            "history": writer.matrix(history),
            "base": writer.operator(X._base),
            "added": [writer.operator(term) for term in X._added],
            "array": writer.matrix(X._array),
            "diagonal": writer.matrix(X._diagonal),
            "singular": bool(X._singular),
            "degree": X.degree,
            "skew": "external" if isinstance(X._skew, SkewPart) else writer.matrix(X._skew),
            "labels": encode_labels(X.labels),
            "table": {key: writer.matrix(getattr(table, key)) for key in _TABLE},
            "constraints": [
                {
                    "kind": kind,
                    "size": size,
                    "names": encode_labels(names),
                    "places": writer.matrix(places),
                }
                for kind, size, names, places, _ in table._groups
            ],
            "vectors": writer.matrix(warm.vectors),
            "clearance": warm.probe and [warm.probe.tau, *map(writer.matrix, warm.probe[1:3])],
            "origin": _origin_record(writer, result["_origin"], result["_before"]),
        }
        | _multiplier_record(writer, warm.multiplier)
        | _factor_record(X)
        | _view_record(writer, table)
    )


def _origin_record(writer: Writer, origin: Origin, G: Operator | None) -> dict[str, Any]:
    product = origin.signature if G is None else signature(G)
    return {"triangle": origin.triangle, "signature": writer.matrix(product)}


def _origin(reader: Reader, record: dict[str, Any] | None, n: int) -> Origin:
    if record is None:
        return Origin()
    expect(record["triangle"] in (None, "lower", "upper"), "the triangle is of no known kind")
    return Origin(
        record["triangle"], record["signature"] and reader.array(record["signature"], (n,))
    )


def _multiplier_record(writer: Writer, multiplier: Multiplier | None) -> dict[str, Any]:
    if multiplier is None:
        return {}
    return {"panels": {key: writer.matrix(getattr(multiplier, key)) for key in _PANELS}}


def _factor_record(X: AdjustedMatrix) -> dict[str, Any]:
    if X._factor_labels is None:
        return {}
    return {"factor_labels": encode_labels(X._factor_labels)}


def _view_record(writer: Writer, table: Summary) -> dict[str, Any]:
    titles = [group.title for group in table._groups]
    if table._confidence is None and not table._notes and not any(titles):
        return {}
    return {
        "views": {
            "names": titles,
            "confidence": writer.matrix(table._confidence),
            "notes": list(table._notes),
        }
    }


def _header(arrays: Any) -> Any:
    try:
        header = json.loads(arrays["header"].tobytes())
    except (KeyError, ValueError, AttributeError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise Refused("is not a result saved by lowrank_sdls")
    expect(typed(header["version"], int) > 0, "its version is not positive")
    if header["version"] > VERSION:
        raise Refused(
            f"has format version {header['version']}, which is newer than this release's "
            f"{VERSION}. Upgrade lowrank_sdls to read it."
        )
    return header


def _fields(reader: Reader, header: dict[str, Any], G: Any) -> dict[str, Any]:
    status = Status[header["status"]]
    X, proof = _matrix(reader, header, G), header["certificate"]
    figures = [header["distance"], *(proof[key] for key in _CERTIFICATE[2:])]
    expect(all(0 <= typed(x, float, int) < math.inf for x in figures), "a figure is out of range")
    expect(
        proof["psd"] in ("proved", "probed", "unverified"), "the certificate is of no known kind"
    )
    for text in (proof["evidence"], header["message"], header["method"], header["route"]):
        typed(text, str)
    expect(typed(header["nmatvec"], int) >= 0, "nmatvec is negative")
    return {key: header[key] for key in _PLAIN} | {
        "X": X,
        "status": status,
        "history": _history(reader, header["history"], finite=status is Status.CONVERGED),
        "certificate": Certificate(**proof),
        "_summary": _summary(reader, header, X._space),
        "_warm_start": _warm_start(reader, header, X.shape[0]),
        "_origin": _origin(reader, header.get("origin"), X.shape[0]),
    }


def _matrix(reader: Reader, header: dict[str, Any], G: Any) -> AdjustedMatrix:
    base = reader.operator(header["base"])
    n, terms = base.n, [reader.operator(term, base.n) for term in typed(header["added"], list)]
    added = tuple(term for term in terms if isinstance(term, Factored | Resolvents))
    expect(n > 0 and len(added) == len(terms), "X is not a matrix plus factors")
    array, diagonal, skew = header["array"], header["diagonal"], header["skew"]
    if skew == "external":
        expect(base.is_black_box, "the skew part is missing")
        skew = SkewPart(G)
    elif skew is not None:
        skew = reader.symmetric(skew, n, sign=-1)
    labels = _labels(header["labels"], n)
    expect(labels is None or labels.is_unique, "the labels are not unique")
    names = decode_labels(header.get("factor_labels"))
    expect(names is None or names.is_unique, "the factor labels are not unique")
    return AdjustedMatrix(
        base,
        added,
        labels,
        array=None if array is None else reader.symmetric(typed(array, str), n),
        diagonal=None if diagonal is None else reader.array(diagonal, (n,)),
        singular=typed(header["singular"], bool),
        valid=header["status"] == "CONVERGED",
        skew=skew,
        factor_labels=names,
        dims=dims_of(G) if base.is_black_box else None,
        degree=typed(header.get("degree"), int, type(None)),
    )


def _labels(record: Any, count: int) -> Labels:
    labels = decode_labels(record)
    expect(labels is None or len(labels) == count, "the labels are too few or too many")
    return labels


def _history(reader: Reader, name: Any, *, finite: bool) -> tuple[Step, ...]:
    shape = (None,) if reader.is_empty(name) else (None, len(_STEP))
    table = reader.array(name, shape, finite=finite)
    rows = (dict(zip(_STEP, row, strict=True)) for row in table.tolist())
    return tuple(
        Step(i + 1, **row | {"nmatvec": int(row["nmatvec"])}) for i, row in enumerate(rows)
    )


def _summary(reader: Reader, header: dict[str, Any], space: Space) -> Summary:
    groups = []
    for group in typed(header["constraints"], list):
        size, places = typed(group["size"], int), group["places"]
        expect(size >= 0, "a constraint has a negative size")
        if places is not None:
            places = reader.array(places, (2, size), "i")
            expect(np.all((places >= 0) & (places < space.n)), "a constraint is outside X")
        groups.append(Group(typed(group["kind"], str), size, _labels(group["names"], size), places))
    shape = (sum(group.size for group in groups),)
    table: dict[str, Any] = {}
    for key in _TABLE:
        kind, finite = "b" if key == "binds" else "f", key in ("before", "after")
        table[key] = reader.array(header["table"][key], shape, kind, finite=finite)
        expect(not np.isnan(table[key]).any(), f"the column {key!r} has NaN")
    if (views := header.get("views")) is None:
        return Summary(**table, _groups=tuple(groups), _space=space)
    titles = (typed(title, str, type(None)) for title in typed(views["names"], list))
    groups = [group._replace(title=title) for group, title in zip(groups, titles, strict=True)]
    confidence = views["confidence"] and reader.array(views["confidence"], shape)
    notes = tuple(typed(note, str) for note in typed(views["notes"], list))
    return Summary(
        **table, _groups=tuple(groups), _space=space, _confidence=confidence, _notes=notes
    )


def _warm_start(reader: Reader, header: dict[str, Any], n: int) -> WarmStart:
    vectors, probe = header["vectors"], header["clearance"]
    if probe is not None:
        tau, shift, signature = probe
        expect(0 < typed(tau, float) < math.inf, "a probe's level is not positive")
        probe = ProbeRecord(tau, reader.array(shift, (n, None)), reader.array(signature, (n,)))
    vectors = None if vectors is None else reader.array(vectors, (n, None))
    panels = header.get("panels")
    return WarmStart(None, vectors, probe, panels and _multiplier(reader, panels, n))


def _multiplier(reader: Reader, record: dict[str, Any], n: int) -> Multiplier:
    members = reader.array(record["members"], (None, n), "b")
    gains = reader.array(record["gains"], (n,))
    expect(np.all((gains > 0) & (gains < 1e3)), "a step is out of range")
    shape = int(np.count_nonzero(members)), PANEL_WIDTH
    return Multiplier(members != 0, reader.array(record["rows"], shape, floats=np.float32), gains)
