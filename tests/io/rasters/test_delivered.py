"""Photographs, cubes, fill and legends, as other programs write them."""

import h5py
import numpy as np
import pyogrio.raw
import pytest
import rasterio.shutil
import scipy.io
from PIL import Image, ImageOps

from msrs_jax.describe import describe
from msrs_jax.io.grid import Window
from msrs_jax.io.imagery import ImageOptions
from msrs_jax.io.scene import open_scene
from tests.io.made import cube, ids_of, labelled, npy, placed, refused, stripes, tif


def photo(path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(cube(bands=3, dtype="uint8")).save(path, exif=exif, subsampling=0)
    return str(path)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_a_photograph_is_read_as_it_is_shown(orientation, suffix, tmp_path):
    path = photo(tmp_path / f"a.{suffix}", orientation)
    with open(path, "rb") as file:  # noqa: PTH123
        shown = np.asarray(ImageOps.exif_transpose(Image.open(file)), int)
    mask = stripes((1, 2, 3), *shown.shape[:2])
    scene, labels = labelled(path, npy(tmp_path / "mask.npy", mask))
    assert np.abs(scene.image.read(Window(2, 3, 5, 7))[0] - shown[2:7, 3:10]).max() < 4
    np.testing.assert_array_equal(ids_of(labels), mask)


def test_a_mask_of_the_stored_shape_turns_with_its_photograph(tmp_path):
    path, mask = photo(tmp_path / "a.jpg", 6), npy(tmp_path / "mask.npy", stripes())
    np.testing.assert_array_equal(ids_of(labelled(path, mask)[1]), np.rot90(stripes(), -1))
    np.testing.assert_array_equal(ids_of(labelled(path, mask, as_stored=True)[1]), stripes())


def test_bands_in_the_middle(tmp_path):
    values, labels = cube(), npy(tmp_path / "labels.npy", stripes())
    with h5py.File(tmp_path / "p.he5", "w") as file:
        file["HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/VNIR_Cube"] = values.swapaxes(1, 2)
        file.attrs.update(L2ScaleVnirMin=0, L2ScaleVnirMax=0.65535, List_Cw_Vnir=[900, 800, 700, 600, 500])
    bare = npy(tmp_path / "bil.npy", values.swapaxes(1, 2))
    prisma = open_scene(f"{tmp_path}/p.he5:VNIR_Cube")
    for scene in (
        prisma,
        labelled(bare, labels)[0],
        open_scene(bare, bands=5),
        open_scene(bare + ":bands-middle"),
    ):
        np.testing.assert_array_equal(scene.image.read()[0], values)
    assert (prisma.image.band_info[1].wavelength, prisma.image.band_info[1].scale) == (
        800,
        pytest.approx(1e-5),
    )


@pytest.mark.parametrize("version", [3, 4])
def test_a_netcdf_swath_has_its_fill_and_wavelengths(version, tmp_path):
    values, path, lengths = cube(dtype="float32"), tmp_path / "a.nc", np.arange(400.0, 450, 10)
    values[0] = -9999
    if version == 4:
        with h5py.File(path, "w") as file:
            file["reflectance"], file["sensor_band_parameters/wavelengths"] = values, lengths
            file["reflectance"].attrs["_FillValue"] = [-9999.0]
    else:
        with scipy.io.netcdf_file(path, "w") as file:
            for axis, size in zip(("down", "bands", "across"), (12, 5, 17), strict=True):
                file.createDimension(axis, size)
            file.createVariable("wavelength", "d", ["bands"])[:] = lengths
            variable = file.createVariable("reflectance", "f", ["down", "bands", "across"])
            variable[:], variable._FillValue = values.swapaxes(1, 2), np.float32(-9999)
    read, valid = open_scene(str(path)).image.read()
    assert np.array_equal(read, values) and valid[1:].all() and not valid[0].any()
    assert describe(path)["wavelengths"] == lengths.tolist()


@pytest.mark.parametrize("kind", ["NC", "NC4"])
def test_a_netcdf_grid_is_placed_north_up(kind, tmp_path):
    values = cube(bands=3, dtype="int16")
    rasterio.shutil.copy(
        tif(tmp_path / "a.tif", values, **placed()), tmp_path / "a.nc", "netCDF", format=kind
    )
    image = open_scene(str(tmp_path / "a.nc")).image
    assert np.array_equal(image.read()[0], values) and image.grid.transform == placed()["transform"]


@pytest.mark.parametrize(
    ("fill", "dtype"), [(0, "uint16"), (0, "uint8"), (-9999, "float32"), (65535, "uint16")]
)
def test_untagged_fill_along_an_edge_is_nodata(fill, dtype, tmp_path):
    values, corner = cube(30, 30, 3, dtype), np.indices((30, 30)).sum(0) < 15
    values[corner], values[20, 20, 0] = fill, 0
    path = tif(tmp_path / "a.tif", values, **placed())
    np.testing.assert_array_equal(open_scene(path).image.read()[1], ~corner)
    assert describe(path)["untagged_fill"] == fill
    for options in (ImageOptions(nodata="nothing"), ImageOptions(as_stored=True)):
        assert open_scene(path, options=options).image.read()[1].all()


def test_shadow_is_data_and_a_given_nodata_value_replaces_the_tag(tmp_path):
    values = cube(30, 30)
    values[0, :4], values[5:25, 5:25], values[29, 0] = 0, 0, 7
    assert open_scene(tif(tmp_path / "a.tif", values, **placed())).image.read()[1].all()
    tagged = tif(tmp_path / "b.tif", values, nodata=0)
    valid = open_scene(tagged, options=ImageOptions(nodata=7)).image.read()[1]
    np.testing.assert_array_equal(valid, (values != 7).all(-1))
    with refused("must be a number"):
        open_scene(tagged, options=ImageOptions(nodata="zero"))


def vrt(path, *bands):
    body = "".join(
        f'<VRTRasterBand dataType="Int16" band="{n}">{more}<SimpleSource><SourceFilename>{file}'
        f"</SourceFilename><SourceBand>{n}</SourceBand></SimpleSource></VRTRasterBand>"
        for n, (file, more) in enumerate(bands, 1)
    )
    path.write_text(f'<VRTDataset rasterXSize="17" rasterYSize="12">{body}</VRTDataset>')
    return str(path)


def test_each_band_of_a_vrt_has_its_own_nodata(tmp_path):
    values = cube(bands=3, dtype="int16")
    values[0, 0, 1], values[0, 1, 2], values[0, 2, 0], values[0, 3, 2] = -9999, -1, -1, -9999
    file = tif(tmp_path / "a.tif", values)
    path = vrt(
        tmp_path / "a.vrt", (file, ""), *((file, f"<NoDataValue>{n}</NoDataValue>") for n in (-9999, -1))
    )
    assert np.argwhere(~open_scene(path).image.read()[1]).tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize("kind", ["categories", "table", "erdas", "dbf"])
def test_class_names_in_a_raster_are_kept(kind, tmp_path):
    path = tif(tmp_path / "l.tif", stripes((1, 2)))
    fields = [("Value", 0, 5), ("Count", 0, 1), ("Cover", 2, 0), ("R", 0, 6), ("G", 0, 7), ("B", 0, 8)]
    table = "".join(
        f'<FieldDefn index="{at}"><Name>{name}</Name><Type>{kind}</Type><Usage>{use}</Usage></FieldDefn>'
        for at, (name, kind, use) in enumerate(fields)
    )
    rows = [(0, 0, "", 0, 0, 0), (1, 9, "eau", 0, 0, 255), (2, 9, "forêt", 0, 128, 0)]
    table += "".join(f'<Row index="{r[0]}">{"".join(f"<F>{cell}</F>" for cell in r)}</Row>' for r in rows)
    if kind == "categories":
        names = "<CategoryNames><Category/><Category>eau</Category><Category>forêt</Category></CategoryNames>"
        path = vrt(tmp_path / "l.vrt", (path, names))
    elif kind == "dbf":
        columns = [np.array([1, 2]), np.array(["eau", "forêt"], object)]
        pyogrio.raw.write(path + ".vat.dbf", None, columns, ["Value", "NLCD_Land"], driver="ESRI Shapefile")
    else:
        table = f"<GDALRasterAttributeTable>{table}</GDALRasterAttributeTable>"
        band = f'<PAMRasterBand band="1">{table}</PAMRasterBand>'
        (tmp_path / "l.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>", encoding="utf-8")
    if kind == "erdas":
        rasterio.shutil.copy(path, path := str(tmp_path / "l.img"), driver="HFA")
    classes = labelled(npy(tmp_path / "a.npy", cube()), path)[1].classes
    assert classes.names == ("eau", "forêt") and (
        kind != "table" or classes.colours == ("#0000ff", "#008000")
    )


@pytest.mark.parametrize("name", ["a.dxf", "a.ecw", "a.tar", "a.xls", "a.gml"])
def test_a_format_that_is_not_read_is_not_called_damaged(name, tmp_path):
    (tmp_path / name).write_text("0\nSECTION\n" * 99)
    with refused("not read here") as caught:
        labelled(npy(tmp_path / "a.npy", cube()), tmp_path / name)
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")
