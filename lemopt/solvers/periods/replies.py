"""Many small QPs at once, through their duals. Each has a diagonal cost and a few limits."""

import numpy as np

STEPS = 12
HALVINGS = 30


def best_replies(
    slopes: np.ndarray, slack: np.ndarray, multipliers: np.ndarray, *controls: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The moves d with the least Σ g d + k d² / 2 under slack + slopes·d ≥ 0, and the duals.

    `controls` are g, k and the least and greatest d, by problem and control; g already counts the
    `multipliers`, which are the multipliers so far. `slopes` is by problem, limit and control.
    """
    gradient, curvature, down, up = controls
    base, multipliers = gradient + np.einsum("tkn,tk->tn", slopes, multipliers), multipliers.copy()
    eye = np.eye(slack.shape[1])
    damping = 1e-7 * np.einsum("tkn,tn->tk", slopes**2, (down < up) / curvature) + 1e-30

    def unbounded_move(at: np.ndarray) -> np.ndarray:
        return (np.einsum("tkn,tk->tn", slopes[at], multipliers[at]) - base[at]) / curvature[at]

    at = np.arange(len(slack))
    for _ in range(STEPS):
        wanted = unbounded_move(at)
        left = slack[at] + np.einsum("tkn,tn->tk", slopes[at], np.clip(wanted, down[at], up[at]))
        moving = (multipliers[at] > 0) | (left < 0)
        unsettled = (abs(left) * moving).max(axis=1) > 1e-13
        at, wanted, left, moving = (v[unsettled] for v in (at, wanted, left, moving))
        if not len(at):
            break
        own, inside = slopes[at], (down[at] < wanted) & (wanted < up[at])
        bends = (
            own * (inside / curvature[at])[:, None] @ own.swapaxes(1, 2) + damping[at, None] * eye
        )
        for _ in range(3):
            system = np.where(moving[:, None] & moving[..., None], bends, eye)
            way = np.linalg.solve(system, (-left * moving)[..., None])[..., 0]
            if not (blocked := (multipliers[at] <= 0) & (way < 0)).any():
                break
            moving &= ~blocked
        way[blocked] = 0
        longest = np.where(way < 0, -multipliers[at] / way, np.inf).min(axis=1).clip(max=1)
        along = np.einsum("tkn,tk->tn", own, way)
        start = (way * slack[at]).sum(axis=1)
        length = _line_search(start, along, wanted, curvature[at], down[at], up[at], longest)
        moved = multipliers[at] + length[:, None] * way
        multipliers[at] = np.where(moved > 1e-12 * multipliers[at], moved, 0.0)
    return np.clip(unbounded_move(np.arange(len(slack))), down, up), multipliers


def _line_search(start: np.ndarray, *cells: np.ndarray) -> np.ndarray:
    """How far the dual keeps rising. Its slope falls in straight pieces, which suit secants."""
    along, wanted, curvature, down, up, longest = cells

    def slope(length: np.ndarray, at: np.ndarray) -> np.ndarray:
        moves = np.clip(wanted[at] + length[:, None] * along[at] / curvature[at], down[at], up[at])
        return -start[at] - (along[at] * moves).sum(axis=1)

    at, length = np.arange(len(start)), longest.copy()
    first = slope(0 * length, at)
    low, high, rise, fall = 0 * length, longest.copy(), first.copy(), slope(length, at)
    at = at[fall < -0.05 * first]
    for number in range(HALVINGS):
        if not len(at):
            break
        share = rise[at] / (rise[at] - fall[at]) if number % 2 == 0 else 0.5
        length[at] = low[at] + share * (high[at] - low[at])
        now = slope(length[at], at)
        rises, falls = at[now > 0], at[now <= 0]
        low[rises], rise[rises], high[falls], fall[falls] = (
            length[rises],
            now[now > 0],
            length[falls],
            now[now <= 0],
        )
        at = at[abs(now) > 0.05 * first[at]]
    return length
