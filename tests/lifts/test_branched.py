import itertools
import math

import pytest
import torch
from equations import F64, assert_close, fbm
from kauri import bck
from lift_helpers import exact_lift, walk

from torchrough import PathDriver, branched_signature, rough_distance
from torchrough.trees import gamma
from torchrough.trees.combinatorics import as_tree


def by_tree(lift, window=0):
    return dict(zip(lift.trees, lift.values[window].unbind(-1), strict=True))


@pytest.mark.parametrize(("channels", "depth"), [(1, 5), (2, 4), (3, 3), (2, 1)])
def test_each_column_is_the_integral_of_its_tree(channels, depth):
    values = walk(1, 4, channels)
    lift = branched_signature(PathDriver(values), [0, 3], depth)
    assert_close(lift.values[0, 0], exact_lift([tree.sorted_list_repr() for tree in lift.trees], values[0]))


def test_a_segment_gives_the_product_of_increments_over_gamma():
    def product(nested):
        return move[nested[-1]] * math.prod(map(product, nested[:-1]))

    values = walk(1, 2, 3)
    move, lift = values[0, 1] - values[0, 0], branched_signature(PathDriver(values), [0, 1], 4)
    assert_close(
        lift.values[0, 0], torch.stack([product(tree.sorted_list_repr()) / gamma(tree) for tree in lift.trees])
    )


@pytest.mark.parametrize("ito", [False, True])
def test_chen_in_the_connes_kreimer_algebra(ito):
    bm = fbm((3, 2), 0.5, dt=1 / 64, entropy=0, correlation=0.3)
    parts, whole = (branched_signature(bm, ts, 4, ito=ito) for ts in ([0, 0.3777, 1], [0, 1]))
    first, second = by_tree(parts, 0), by_tree(parts, 1)
    for tree, value in by_tree(whole).items():
        terms = (
            count * math.prod(first.get(branch, 1) for branch in branches) * second.get(trunk[0], 1)
            for count, branches, trunk in bck.coproduct(tree)
        )
        assert_close(sum(terms), value)


def test_ito_ladders_are_hermite_polynomials():
    bm = fbm((4, 1), 0.5, dt=1 / 4096, entropy=0)
    w, lift = bm(0, 0.5)[:, 0], by_tree(branched_signature(bm, [0, 0.5], 3, ito=True))
    assert_close(lift[as_tree([[0], 0])], (w**2 - 0.5) / 2)
    assert_close(lift[as_tree([[[0], 0], 0])], (w**3 - 1.5 * w) / 6)
    assert_close(lift[as_tree([[0], [0], 0])], w**3 / 3 - bm(0, 0.5, return_U=True)[1][:, 0])


def test_ito_lift_is_the_limit_of_left_point_sums():
    bm = fbm((8, 2), 0.5, dt=1 / 2**14, entropy=0, correlation=-0.6)
    moves = bm.increments(bm.grid)

    def running(nested):
        terms = math.prod(map(running, nested[:-1])) * moves[..., nested[-1]]
        return terms.cumsum(0) - terms

    for tree, value in by_tree(branched_signature(bm, [0, 1], 3, ito=True)).items():
        assert (value - running(tree.sorted_list_repr())[-1]).abs().mean() < 0.03, tree


def test_dtype_and_gradcheck():
    assert branched_signature(PathDriver(walk(dtype=torch.float32)), [0, 6], 3).values.dtype == torch.float32
    values = walk(1, 4).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: branched_signature(PathDriver(x), [0, 1.5, 3], 3).values, values)


@pytest.mark.parametrize(("channels", "alpha"), [(2, 0.3), (2, 0.5), (1, 0.25), (2, 0.9)])
def test_rough_distance_against_all_pairs(channels, alpha):
    ts, depth = [0, 0.7, 2, 2.5, 5, 6], math.floor(1 / alpha)
    drivers = [PathDriver(walk(channels=channels)) for _ in range(2)]
    ratios = []
    for s, t in itertools.combinations(ts, 2):
        x, y = (branched_signature(bm, [s, t], depth) for bm in drivers)
        scales = torch.tensor([(t - s) ** (alpha * tree.nodes()) for tree in x.trees], dtype=F64)
        ratios.append((x.values - y.values)[0].abs() / scales)
    lifts = (branched_signature(bm, ts, 4) for bm in drivers)
    assert_close(rough_distance(*lifts, ts, alpha), torch.stack(ratios).amax(0).sum(1))


def test_the_polygons_lift_converges_as_the_grid_is_refined():
    bm, ts = fbm((32, 2), dt=1 / 8, entropy=0), torch.linspace(0, 1, 9, dtype=F64)
    lifts = [branched_signature(bm.refine(factor), ts, 3) for factor in (1, 8, 8, 8)]
    distances = [float(rough_distance(x, y, ts, 0.3).mean()) for x, y in itertools.pairwise(lifts)]
    # The rate 2H - 1/2 gives a ratio of 8^-0.3 = 0.54.
    assert all(0.35 < finer / coarser < 0.7 for coarser, finer in itertools.pairwise(distances))
