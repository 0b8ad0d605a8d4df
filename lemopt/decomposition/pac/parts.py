"""Cuts a Form into regions. A part holds its own rows and columns, and no other's costs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lemopt.decomposition.pac.atoms import Atoms
from lemopt.decomposition.pac.form import Form


@dataclass(frozen=True, eq=False)
class Part:
    """Its columns are its own, in the Form's order, and then its *guests*: the neighbours' columns
    that stand in its rows."""

    A: sp.csr_array
    b: np.ndarray
    priced: np.ndarray  # the rows whose duals are prices
    usual_price: np.ndarray  # of those
    # For each copy that one of its atoms holds:
    copies: sp.csr_array
    original: np.ndarray
    share: np.ndarray
    link: np.ndarray  # numbers the pair of owner and holder; 0 where they are one atom
    # For its own columns and its guests:
    is_free: np.ndarray
    # For its own columns:
    c: np.ndarray
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    worth: np.ndarray
    penalty: np.ndarray
    shares: np.ndarray  # of all its copies, here or elsewhere
    family: np.ndarray
    cone_of: np.ndarray
    cones: int
    lent: np.ndarray  # those that are guests elsewhere

    @property
    def tails(self) -> int:
        """The first column of the cones' tails. Their heads come just before."""
        return len(self.c) - len(self.cone_of)

    @property
    def heads(self) -> slice:
        return slice(self.tails - self.cones, self.tails)


class Place(NamedTuple):
    """Where a part's own columns and rows lie in the Form, and its shared ones on the boundary."""

    columns: np.ndarray
    rows: np.ndarray
    lent: np.ndarray
    guests: np.ndarray


def cut(form: Form, atoms: Atoms) -> tuple[list[Part], list[Place]]:
    of_column, of_row, of_copy = (
        atoms.region[owner] for owner in (atoms.column_owner, atoms.row_owner, atoms.holder)
    )
    boundary = np.unique(atoms.original[of_copy != of_column[atoms.original]])
    owner, count = atoms.column_owner[atoms.original], len(form.c)
    link = np.where(owner == atoms.holder, 0, owner * len(atoms.region) + atoms.holder)
    shares, tails = np.bincount(atoms.original, atoms.share, count), count - len(form.cone_of)
    terms = abs(form.A[atoms.priced])
    usual = (terms @ atoms.worth) / (terms @ np.ones(count)).clip(1e-300)
    parts, places = [], []
    for region in np.unique(np.r_[of_column, of_row]):
        own, rows, held = (np.flatnonzero(of == region) for of in (of_column, of_row, of_copy))
        guests = np.unique(atoms.original[held][of_column[atoms.original[held]] != region])
        columns, lent = np.r_[own, guests], boundary[of_column[boundary] == region]
        local = np.zeros(count, int)
        local[columns] = np.arange(len(columns))
        cones, cone_of = np.unique(form.cone_of[own[own >= tails] - tails], return_inverse=True)
        is_priced = of_row[atoms.priced] == region
        parts.append(
            Part(
                A=form.A[rows][:, columns],
                b=form.b[rows],
                priced=np.searchsorted(rows, atoms.priced[is_priced]),
                usual_price=usual[is_priced],
                copies=atoms.copies[rows][:, held],
                original=local[atoms.original[held]],
                share=atoms.share[held],
                link=link[held],
                is_free=(form.lower < form.upper)[columns],
                c=form.c[own],
                q=form.q[own],
                lower=form.lower[own],
                upper=form.upper[own],
                worth=atoms.worth[own],
                penalty=atoms.penalty[own],
                shares=np.where(shares > 0, shares, 1.0)[own],
                family=atoms.family[own],
                cone_of=cone_of,
                cones=len(cones),
                lent=local[lent],
            )
        )
        places.append(Place(own, rows, *(np.searchsorted(boundary, at) for at in (lent, guests))))
    return parts, places
