import csv
import json

import numpy as np
import pytest
from photutils.aperture import CircularAperture

import skies
from casapolbias import polbias, polflux
from images import SIGMA, refused, sky, write_casa, write_each, write_fits

CIRCLE = "circle[[56pix,48pix],20.5pix]"
BEAM_PIXELS = np.pi / np.log(16) * 3 * 2


def test_sums_agree_with_photutils_and_imstat(casatasks):
    data = sky(channels=2)
    rows = polflux(write_casa("in", data), region=CIRCLE)["rows"]
    assert [(row["channel"], row["frequency"], row["unit"]) for row in rows] == [
        (0, 1.4e9, "Jy"),
        (1, 1.401e9, "Jy"),
    ]
    for channel, row in enumerate(rows):
        for plane, key in enumerate(("iflux", "qflux", "uflux")):
            [total], _ = CircularAperture((56, 48), 20.5).do_photometry(data[plane, channel], method="center")
            assert row[key] == pytest.approx(total / BEAM_PIXELS, rel=1e-5)
        stats = casatasks.imstat("in", region=CIRCLE, stokes="Q", chans=str(channel))
        assert row["qflux"] == pytest.approx(stats["flux"][0], rel=1e-5)
        assert row["nbeams"] == pytest.approx(stats["npts"][0] / BEAM_PIXELS)


def test_a_known_source():
    [row] = polflux(write_fits("in.fits"), region=CIRCLE)["rows"]
    flux = 30 * SIGMA * 10**2 / 6
    for key, truth in {
        "flux": flux,
        "netflux": flux,
        "iflux": 10 * flux,
        "angle": 30,
        "fraction": 0.1,
    }.items():
        assert abs(row[key] - truth) < 3 * row[f"{key}_error"] < 0.2 * truth
    assert row["flag"] == ""


@pytest.mark.parametrize(
    ("unit", "factor", "name"),
    [
        ("mJy/beam", 1e-3 / BEAM_PIXELS, "Jy"),
        ("Jy/pixel", 1, "Jy"),
        ("MJy/sr", 1e6 * np.radians(1 / 3600) ** 2, "Jy"),
        ("Jy/beam/RMSF", 1 / BEAM_PIXELS, "Jy/RMSF"),
        ("K", 1, "K.pixel"),
    ],
)
def test_units(unit, factor, name):
    [row] = polflux(write_fits("in.fits", unit=unit))["rows"]
    assert (row["unit"], row["iflux"]) == (name, pytest.approx(sky()[0].sum() * factor, rel=1e-5))


def test_a_faint_patch_over_many_draws():
    rng, length, side = np.random.default_rng(3), 3, 48
    patch = skies.square(192, side)
    z = np.array(
        [patch * np.exp(1j * rng.uniform(0, 6.28)) + skies.noise(rng, 192, length) for _ in range(120)]
    )
    write_fits("in.fits", np.array([z.real, z.imag], "f4"), first="Q", unit="Jy/pixel")
    rows = polflux("in.fits", box="72,72,119,119")["rows"]
    fluxes, errors = (np.array([row[key] for row in rows]) for key in ("flux", "flux_error"))
    assert fluxes.mean() == pytest.approx(side**2, rel=0.05)
    assert 0.8 < fluxes.std(ddof=1) / errors.mean() < 1.25
    rows = polflux("in.fits", box="72,72,119,119", method="none", chans="0~19")["rows"]
    assert np.mean([row["flux"] for row in rows]) == pytest.approx(1.55 * side**2, rel=0.03)


def test_errors_of_plain_sums_count_the_correlation():
    write_fits("in.fits", sky(channels=150, shape=(96, 96), peak=0), unit="Jy/pixel")
    rows = polflux("in.fits", region="circle[[48pix,48pix],12pix]")["rows"]
    for key in ("iflux", "qflux", "uflux"):
        assert np.std([row[key] / row[f"{key}_error"] for row in rows]) == pytest.approx(1, abs=0.17)


def test_opposite_angles_cancel_only_in_the_net_flux():
    data = sky()
    data[1:3, :, :, 56:] *= -1
    [row] = polflux(write_fits("in.fits", data), region=CIRCLE)["rows"]
    assert row["netflux"] < 0.15 * row["flux"]
    assert row["fraction"] == pytest.approx(0.1, rel=0.1)


def test_the_table_and_its_csv(capsys):
    with open("=cmd.crtf", "w") as file:
        file.write(f"#CRTFv0\n{CIRCLE}\n")
    names = write_each(sky(channels=3))
    result = polflux(
        names, region=["=cmd.crtf", "box[[0pix,0pix],[9pix,9pix]]"], chans="0;2", tablefile="t.csv"
    )
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    assert [(row["channel"], row["npixels"] == 100) for row in result["rows"]] == [
        (0, 0),
        (2, 0),
        (0, 1),
        (2, 1),
    ]
    with open("t.csv", newline="") as file:
        written = list(csv.DictReader(file))
    assert [float(row["flux"]) for row in written] == [row["flux"] for row in result["rows"]]
    assert (written[0]["region"], written[0]["iflux"]) == ("'=cmd.crtf", "")
    assert f"{result['rows'][0]['flux'] * 1e3:.1f} +/-" in capsys.readouterr().out
    with refused("t.csv exists"):
        polflux(names, tablefile="t.csv")


def test_a_region_of_blanks():
    data = sky()
    data[..., :20, :20] = np.nan
    result = polflux(write_fits("in.fits", data), box="0,0,9,9")
    assert (result["rows"][0]["flux"], result["rows"][0]["flag"]) == (None, "empty")
    assert "holds no data" in result["warnings"][0]


def test_a_region_off_the_image_is_flagged_unless_all_are():
    name, off = write_fits("in.fits"), "circle[[500pix,500pix],5pix]"
    result = polflux(name, region=[off, CIRCLE])
    assert [(row["flag"], row["flux"] is None) for row in result["rows"]] == [
        ("off image", True),
        ("", False),
    ]
    assert [band["flag"] for band in result["band"]] == ["off image", ""]
    with refused("holds no pixel"):
        polflux(name, region=off)


def test_a_row_has_all_its_flags():
    data = sky()
    data[0, 0, 10, 10] = data[3, 0, 11, 10] = np.nan
    regions = ["circle[[10pix,10pix],6pix]", "circle[[56pix,48pix],2pix]"]
    result = polflux(write_fits("in.fits", data), region=regions)
    flags = ["I incomplete; V incomplete", "under 3 beams"]
    assert [row["flag"] for row in result["rows"]] == flags
    assert len(result["warnings"]) == 3


@pytest.mark.parametrize(("side", "tolerance"), [(256, 1e-6), (1200, 0.03)])
def test_the_mean_of_blank_sky_is_that_of_polbias(side, tolerance):
    name, middle = write_fits("in.fits", sky(shape=(side, side), peak=1)[1:3], first="Q"), side // 2
    found = polflux(name, region=f"circle[[{middle}pix,{middle}pix],6pix]")["blankmean"]
    assert found == pytest.approx(polbias(name, "out")["blankmean"], abs=tolerance)


def test_the_channel_axis_may_be_faraday_depth():
    rows = polflux(write_fits("in.fits", sky(channels=2), order="xysd"), region=CIRCLE)["rows"]
    assert [(row["frequency"], row["channel_value"]) for row in rows] == [(None, -10), (None, -5)]
    assert rows[0]["channel_unit"] == "rad/m2"


def test_the_band_weights_channels_by_their_noise():
    data = sky(channels=4)
    data[:, 1] += 3 * sky(seed=2, peak=0)[:, 0]
    data[:, 2] = np.nan
    result = polflux(write_fits("in.fits", data), region=CIRCLE)
    [band], rows = result["band"], [result["rows"][channel] for channel in (0, 1, 3)]
    weights = np.array([1, 0.1, 1]) / 2.1
    for key in ("flux", "iflux"):
        values, errors = (np.array([row[name] for row in rows]) for name in (key, f"{key}_error"))
        assert band[key] == pytest.approx(weights @ values, abs=0.2 * band[f"{key}_error"])
        assert band[f"{key}_error"] == pytest.approx(np.linalg.norm(weights * errors), rel=0.03)
    assert (band["nchannels"], band["fraction"]) == (3, pytest.approx(band["flux"] / band["iflux"]))


def test_a_band_whose_area_varies_is_flagged():
    data = sky(channels=2)
    data[:, 1, :, :50] = np.nan
    assert polflux(write_fits("in.fits", data), region=CIRCLE)["band"][0]["flag"] == "area varies"


def test_faint_fluxes_are_printed_with_a_prefix(capsys):
    [row] = polflux(write_fits("in.fits", sky() / 200), region=CIRCLE)["rows"]
    _, headings, units, cells, *_ = capsys.readouterr().out.splitlines()
    assert units.split()[1:4] == ["µJy", "µJy", "mJy"] and headings.count("95% interval") == 2
    assert f"{row['flux'] * 1e6:.1f} +/- {row['flux_error'] * 1e6:.1f} " in cells
    assert f"{row['iflux'] * 1e3:.4f} +/- {row['iflux_error'] * 1e3:.4f} " in cells
