import base64
import io
import os
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from voxfc_cli.parallel import in_background
from voxfc_cli.report import brain
from voxfc_cli.report.style import EFFECT_COLOURS, as_svg


@pytest.mark.parametrize(("drawing", "direction"), [("side", "x"), ("back", "y"), ("top", "z")])
def test_the_brains_outlines_lie_where_nilearn_draws_them(drawing, direction):
    from nilearn.plotting.glass_brain import plot_brain_schematics

    plot_brain_schematics(axis := Figure().subplots(), direction)
    theirs = [
        (p.get_transform() - axis.transData).transform(p.get_path().vertices) for p in axis.patches
    ]
    ours = [path.vertices for path in brain.outline(drawing).values()]
    first, second = (np.unique(np.vstack(parts).round(4), axis=0) for parts in (ours, theirs))
    np.testing.assert_allclose(first, second)


def test_a_matrix_in_an_svg_keeps_every_pixel_in_about_a_byte():
    values = np.random.default_rng(0).random((100, 100))
    values[0, 1] = np.nan
    figure = Figure()
    figure.subplots().imshow(values, EFFECT_COLOURS, vmin=0, vmax=1, interpolation="none")
    data = base64.b64decode(re.search(rb'base64,\n([^"]*)', as_svg(figure))[1])
    pixels = np.array(Image.open(io.BytesIO(data)).convert("RGBA"))
    np.testing.assert_array_equal(pixels, EFFECT_COLOURS(values, bytes=True))
    assert len(data) < 1.2 * values.size


def test_work_that_is_started_ahead_is_the_callers_again_if_it_fails():
    with in_background(os.getpid, jobs=2) as result:
        assert result() not in (None, os.getpid())
    for function, jobs in ((os.getpid, 1), (lambda: 1 / 0, 2), (lambda: os._exit(1), 2)):
        with in_background(function, jobs) as result:
            assert result() is None
