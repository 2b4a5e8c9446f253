"""The kernels that fold one sector's levels into the best so far."""

import numpy as np

from covmap._jit import Array, helper, kernel


@helper
def _beats(level_dbm: float, code: float, held_dbm: float, holder: float) -> bool:
    """Ties go to the lower code, and any level beats none."""
    wins = (level_dbm > held_dbm) | ((level_dbm == held_dbm) & (code < holder))
    return wins | ((held_dbm != held_dbm) & (level_dbm == level_dbm))


@kernel
def contest(
    loss_db: Array, gain_db: Array, peak_level_dbm: float, code: float, best_dbm: Array, best_code: Array, won: Array
) -> bool:
    """Take over the receivers where this sector is strongest. True if there are any."""
    any_won = np.int32(0)
    for k in range(won.size):
        level_dbm, held_dbm, holder = peak_level_dbm + gain_db[k] - loss_db[k], best_dbm[k], best_code[k]
        wins = _beats(level_dbm, code, held_dbm, holder)
        best_dbm[k], best_code[k], won[k] = level_dbm if wins else held_dbm, code if wins else holder, wins
        any_won = np.int32(any_won | wins)
    return any_won != 0


@kernel
def keep(won: Array, values: Array, kept: Array) -> None:
    for k in range(won.size):
        new, old = values[k], kept[k]
        kept[k] = new if won[k] else old


@kernel
def place_second(
    level_dbm: Array, code: float, best_dbm: Array, best_code: Array, second_dbm: Array, second_code: Array
) -> None:
    """Before the contest: whichever of this sector and the holder is to lose it may be second."""
    for k in range(level_dbm.size):
        new_dbm, held_dbm, holder, next_dbm, next_code = (
            level_dbm[k],
            best_dbm[k],
            best_code[k],
            second_dbm[k],
            second_code[k],
        )
        wins = _beats(new_dbm, code, held_dbm, holder)
        loser_dbm, loser = held_dbm if wins else new_dbm, holder if wins else code
        rises = _beats(loser_dbm, loser, next_dbm, next_code)
        second_dbm[k], second_code[k] = loser_dbm if rises else next_dbm, loser if rises else next_code
