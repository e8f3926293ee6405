"""The datum's conversions, against PROJ."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyproj import Transformer

from lie_ekf_core.fleet import Datum

PLACES = [(45.385, -75.696, 60), (-33.9, 151.2, 20), (0, 179.99, -30), (89.9, 10, 3000)]


@pytest.mark.parametrize(("latitude", "longitude", "altitude"), PLACES)
def test_it_agrees_with_proj_to_a_hundredth_of_a_millimetre(latitude, longitude, altitude):
    datum = Datum(latitude=latitude, longitude=longitude, altitude=altitude)
    proj = Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
        f"+lon_0={longitude} +lat_0={latitude} +h_0={altitude}"
    )
    for xyz in np.random.default_rng(1).uniform(-1, 1, (20, 3)) * (30_000, 30_000, 500):
        north, east, up = datum.to_earth(xyz)
        assert_allclose(proj.transform(east, north, up), xyz, atol=1e-5)
        assert_allclose(datum.to_map(north, east, up), xyz, atol=1e-5)


def test_its_yaw_turns_the_world_anticlockwise_from_east():
    datum = Datum(latitude=45, longitude=7, altitude=0, yaw=math.pi / 2)
    assert_allclose(datum.to_map(45.001, 7, 0), (111.13, 0, 0), atol=0.01)


def test_without_an_altitude_heights_are_neither_read_nor_given():
    datum = Datum(latitude=45, longitude=7)
    assert_allclose(datum.to_map(45, 7, 500.0), 0, atol=1e-9)
    assert math.isnan(datum.to_earth((1, 2, 3))[2])
