import jax
import numpy as np
import pytest

from jaxquad._numerics.nearest import about_least, least_by_radix


def _found(distances, count):
    places = jax.vmap(lambda d: about_least(d, count))(distances.astype(np.float32))
    assert all(len(set(row)) == count for row in places.tolist())
    return [row[row < distances.shape[1]] for row in np.asarray(places)]


@pytest.mark.parametrize(("rows", "count"), [(100, 24), (256, 48), (2563, 64)])
@pytest.mark.parametrize("every", [1, 5])
def test_the_places_are_those_of_the_least_distances(rows, count, every):
    rng = np.random.default_rng(0)
    distances = rng.exponential(size=(40, rows)) * 10.0 ** rng.integers(-9, 9, (40, 1))
    distances[:, np.arange(rows) % every > 0] = np.inf  # such as weekly data by day
    found = _found(distances, count)
    pairs = zip(distances, found, strict=True)
    exact = [set(places) == set(np.argsort(d)[: len(places)]) for d, places in pairs]
    assert np.mean(exact) >= 0.95
    assert min(map(len, found)) >= 0.7 * min(count, rows // every)


def test_an_accelerator_finds_exactly_the_least_despite_ties_and_gaps():
    rng = np.random.default_rng(0)
    distances = np.r_[rng.exponential(size=(8, 200)), rng.integers(9, size=(8, 200))]
    distances[::3, 20:] = np.inf
    distances = distances.astype(np.float32)
    places = np.asarray(jax.vmap(lambda d: least_by_radix(d, 32))(distances))
    assert all(len(set(row)) == 32 for row in places)
    found = np.take_along_axis(distances, places, 1)
    np.testing.assert_array_equal(np.sort(found), np.sort(distances)[:, :32])


def test_many_zeros_fill_every_place():
    distances = np.random.default_rng(0).integers(3, size=(4, 1000))
    for d, places in zip(distances, _found(distances, 48), strict=True):
        assert len(places) == 48
        assert not d[places].any()
