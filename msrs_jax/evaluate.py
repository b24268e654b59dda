"""Scores a class map, from this package or any other tool, against labels."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msrs_jax import cli
from msrs_jax.describe import show
from msrs_jax.errors import UserError

if TYPE_CHECKING:
    from msrs_jax.io.labels.runs import Runs
    from msrs_jax.io.rasters.raster import Raster

log = logging.getLogger("msrs_jax.evaluate")
FORMAT_VERSION = 1


def evaluate(
    map: Any,
    labels: Any,
    *,
    label_field: str | None = None,
    ignore: str | int | None = None,
    classes: str | Path | None = None,
    background: bool = False,
    split: Any = None,
    map_nodata: str | int | None = None,
) -> dict[str, Any]:
    """OA, AA, kappa, mIoU, per-class figures and the confusion matrix, as in a run's metrics.json.

    `map`, `labels` and `split` are paths, or arrays (rows, cols) with NaN or a mask at nodata.
    The labels are brought onto the map's grid; `label_field`, `ignore`, `classes` and `background` are
    as the `data` keys of the same names. `split` is a run's split.tif, to score its test pixels alone.
    `map_nodata` is a value or colour that means "not classified" in a map that does not tag it.
    Labelled pixels that the map leaves out count as wrong: `unmapped` says how many there are, and
    `oa_where_mapped` is the accuracy without them.
    """
    from msrs_jax.datasets.bucket_inputs import local_input
    from msrs_jax.evaluation.metrics import ratio, score
    from msrs_jax.io.held_arrays import as_paths
    from msrs_jax.io.labels import reading
    from msrs_jax.io.labels.class_csv import read_classes
    from msrs_jax.io.labels.layer import Ignore
    from msrs_jax.io.labels.masks import Outlines, read_greys
    from msrs_jax.io.labels.rasters import raster_layer
    from msrs_jax.io.labels.runs import together
    from msrs_jax.io.labels.shape_files import find_labels
    from msrs_jax.io.rasters.reader import open_plane
    from msrs_jax.io.source import find_source

    map, labels, classes, split = (local_input(given) for given in (map, labels, classes, split))
    with as_paths(map, labels, split) as (map, labels, split):
        source = find_labels(labels)
        listed = read_classes(find_source(classes).path) if classes else []
        raster = open_plane(map)
        mapped = raster_layer(raster, Ignore("nothing" if map_nodata is None else map_nodata), listed)
        read_greys([mapped], reading.LabelOptions(ignore=map_nodata, listed=listed))
        reading.apply_listed(mapped.name, [mapped], listed, strict=False)
        options = reading.LabelOptions(label_field, ignore, listed, background)
        truth = reading.read_layer(source, raster, options, may_be_coarser=True)
        untested = None if split is None else _untested(split, raster)
    unclassified = mapped.runs.holding(mapped.runs.codes < 0)
    reading.settle(truth.name, [truth], options, Outlines().add(truth.without(unclassified)))
    if background:
        reading.add_background(truth, listed)
    matched_by = reading.shared_key(truth, mapped)
    table = reading.class_table(reading.merge_classes([truth, mapped], matched_by))

    true, found = together(truth.without(untested).runs, mapped.runs)
    scored = true.codes >= 0
    if not scored.any():
        among = f" among the test pixels of {split}" if split else ""
        raise UserError(
            f"{labels} labels no pixel of {map}{among}. Check that they belong together, and --ignore "
            "(by default 0 means no label)."
        )
    result = score(true.pixels(scored), found.pixels(scored).clip(min=-1), table)
    right = sum(row[at] for at, row in enumerate(result["confusion"]))
    unmapped, support = result["unmapped"], result["support"]
    if unmapped:
        log.warning(
            "%d of the %d labelled pixels are nodata in the map, and count as wrong.", unmapped, support
        )
    only_mapped = [
        row for row in result["classes"] if not row["support"] and row["user_accuracy"] is not None
    ]
    if only_mapped:
        names = ", ".join(row["name"] for row in only_mapped[:12])
        log.warning("The map has classes that the labels lack, which count as wrong: %s.", names)
    return {
        "format_version": FORMAT_VERSION,
        **result,
        "oa_where_mapped": ratio(right, support - unmapped),
        "matched_by": matched_by,
    }


def _untested(split: str | Path, mapped: "Raster") -> "Runs":
    from msrs_jax.datasets.roles import TEST
    from msrs_jax.datasets.split_raster import read_roles

    roles = read_roles(split, mapped.grid, mapped.name)
    return roles.holding(roles.codes != TEST)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--map", required=True, metavar="FILE", help="a raster of class ids or colours")
    add("--labels", required=True, metavar="PATH", help="the reference: a raster, polygons or points")
    add("--label-field", metavar="NAME", help="the attribute that holds a shape's class")
    add("--ignore", metavar="VALUES", help="labels that mean no label (default: nodata, else 0)")
    add("--classes", metavar="CSV", help="a table of id,name,colour")
    add("--background", action="store_true", help="score unlabelled pixels as a background class")
    add("--split", metavar="FILE", help="a run's split.tif: score its test pixels alone")
    add("--map-nodata", metavar="VALUES", help="values or colours that mean not classified in the map")
    add("--json", metavar="FILE", help="also write every figure and the confusion matrix here")
    add("--overwrite", action="store_true", help="replace even a file that is not ours")


def run(arguments: argparse.Namespace) -> None:
    from msrs_jax.datasets.bucket_inputs import local_input
    from msrs_jax.io.buckets import staged
    from msrs_jax.io.outputs import Output, claim, files_of
    from msrs_jax.io.own_outputs import Kind
    from msrs_jax.io.seals import write_json

    names = ("label_field", "ignore", "classes", "background", "split", "map_nodata")
    options = {name: getattr(arguments, name) for name in names}
    with staged([arguments.json or None]) as (out,):
        if out:
            given = arguments.map, arguments.labels, arguments.classes, arguments.split
            inputs = [file for text in given for file in files_of(local_input(text))]
            claim([Output(out, Kind.SCORES)], inputs, overwrite=arguments.overwrite)
        result = evaluate(arguments.map, arguments.labels, **options)
        if out:
            write_json(out, result)
    if arguments.split is None and (beside := Path(arguments.map).with_name("split.tif")).is_file():
        log.warning(
            "These figures include any training pixels. For test pixels alone, add --split %s", beside
        )
    show(_as_text(result))


def _as_text(result: dict[str, Any]) -> str:
    def percent(value: float | None) -> str:
        return "-" if value is None else f"{value:.2%}"

    kappa = "-" if result["kappa"] is None else f"{result['kappa']:.4f}"
    lines = [
        f"OA {percent(result['oa'])}  AA {percent(result['aa'])}  kappa {kappa}  "
        f"mIoU {percent(result['miou'])}  on {result['support']:,} pixels"
    ]
    if result["unmapped"]:
        rest = percent(result["oa_where_mapped"])
        lines.append(f"{result['unmapped']:,} of them are nodata in the map; OA on the rest is {rest}")
    lines += ["", f"{'id':>6} {'pixels':>12}  producer's     user's         F1  name"]
    for row in result["classes"]:
        figures = "".join(f"{percent(row[key]):>11}" for key in ("producer_accuracy", "user_accuracy", "f1"))
        lines.append(f"{row['id']:>6} {row['support']:>12,} {figures}  {row['name']}")
    return "\n".join(lines)


if __name__ == "__main__":
    cli.run_command("evaluate")
