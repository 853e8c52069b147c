import numpy as np

from estimation_nodes.sim.raycast import NOTHING, WALL, cast_rays

NO_DISCS = np.empty((0, 3))


def brute_force(origin, heading, walls, discs):
    direction = np.array([np.cos(heading), np.sin(heading)])
    found = [np.inf]
    for start, end in walls.reshape(-1, 2, 2):
        along, share = np.linalg.solve(np.column_stack([direction, start - end]), start - origin)
        found += [along] if along > 0 and 0 <= share <= 1 else []
    for *centre, radius in discs:
        offset = origin - centre
        roots = np.roots([1, 2 * offset @ direction, offset @ offset - radius**2])
        found += [roots.min()] if np.isreal(roots).all() and roots.min() > 0 else []
    return min(found)


def test_ranges_equal_brute_force():
    random = np.random.default_rng(0)
    for span in (2 * np.pi, 1.0):
        walls = random.uniform(-8, 8, (12, 4))
        discs = np.column_stack([random.uniform(-6, 6, (5, 2)), random.uniform(0.1, 0.6, 5)])
        headings = random.uniform(-9, 9) + np.linspace(0, span, 90, endpoint=False)
        ranges, _ = cast_rays(0.3, -0.2, headings, 100.0, walls, discs)
        expected = [brute_force(np.array([0.3, -0.2]), each, walls, discs) for each in headings]
        np.testing.assert_allclose(ranges, expected, atol=1e-9)


def test_no_ray_slips_through_a_corner():
    square = np.array([[1, 1, -1, 1], [-1, 1, -1, -1], [-1, -1, 1, -1], [1, -1, 1, 1.0]])
    ranges, met = cast_rays(0.0, 0.0, np.pi / 4 * np.arange(1, 9, 2), 5.0, square, NO_DISCS)
    np.testing.assert_allclose(ranges, np.sqrt(2))
    assert (met == WALL).all()


def test_rays_name_the_disc_and_end_at_their_reach():
    wall, discs = np.array([[-9, 6, 9, 6.0]]), np.array([[0, -3, 0.5], [2, 0, 0.5]])
    ranges, met = cast_rays(0.0, 0.0, np.array([0.0, np.pi / 2]), 5.0, wall, discs)
    assert ranges.tolist() == [1.5, np.inf]
    assert met.tolist() == [1, NOTHING]
