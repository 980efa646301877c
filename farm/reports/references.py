"""The papers that a methods paragraph may cite."""

from typing import NamedTuple

from farm.reports.words import listed


class Reference(NamedTuple):
    key: str
    authors: tuple[str, ...]  # "others" stands for the rest, as in BibTeX
    title: str
    journal: str
    volume: str
    page: str
    year: int
    doi: str

    @property
    def text(self) -> str:
        authors = listed(self.authors).replace(" and others", " et al.")
        return f"{authors}, “{self.title}”, {self.journal} {self.volume}, {self.page} ({self.year})."

    @property
    def bibtex(self) -> str:
        fields = {"author": " and ".join(self.authors), "title": f"{{{self.title}}}", "journal": self.journal}
        fields |= {"volume": self.volume.replace("–", "--"), "pages": self.page, "year": str(self.year)}
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in (fields | {"doi": self.doi}).items())
        return f"@article{{{self.key},\n{lines}}}"


SCHEMES = Reference(
    "Allen2006simulating",
    ("R. J. Allen", "D. Frenkel", "P. R. ten Wolde"),
    "Simulating rare events in equilibrium or nonequilibrium stochastic systems",
    *("J. Chem. Phys.", "124", "024102", 2006, "10.1063/1.2140273"),
)
"""The paper that introduced branched growth and the Rosenbluth method."""
EFFICIENCY = Reference(
    "Allen2006efficiency",
    SCHEMES.authors,
    "Forward flux sampling-type schemes for simulating rare events: Efficiency analysis",
    *("J. Chem. Phys.", "124", "194111", 2006, "10.1063/1.2198827"),
)
FIRST_FFS = Reference(
    "Allen2005",
    ("R. J. Allen", "P. B. Warren", "P. R. ten Wolde"),
    "Sampling rare switching events in biochemical networks",
    *("Phys. Rev. Lett.", "94", "018104", 2005, "10.1103/PhysRevLett.94.018104"),
)
GILLESPIE = Reference(
    "Gillespie1977",
    ("D. T. Gillespie",),
    "Exact stochastic simulation of coupled chemical reactions",
    *("J. Phys. Chem.", "81", "2340", 1977, "10.1021/j100540a008"),
)
BAOAB = Reference(
    "Leimkuhler2013",
    ("B. Leimkuhler", "C. Matthews"),
    "Rational construction of stochastic numerical methods for molecular sampling",
    *("Appl. Math. Res. Express", "2013", "34", 2013, "10.1093/amrx/abs010"),
)
ENGINES = {
    "LAMMPS": Reference(
        "Thompson2022",
        ("A. P. Thompson", "others"),
        "LAMMPS - a flexible simulation tool for particle-based materials modeling at the atomic, meso, and "
        "continuum scales",
        *("Comput. Phys. Commun.", "271", "108171", 2022, "10.1016/j.cpc.2021.108171"),
    ),
    "OpenMM": Reference(
        "Eastman2024",
        ("P. Eastman", "others"),
        "OpenMM 8: Molecular dynamics simulation with machine learning potentials",
        *("J. Phys. Chem. B", "128", "109", 2024, "10.1021/acs.jpcb.3c06662"),
    ),
    "GROMACS": Reference(
        "Abraham2015",
        ("M. J. Abraham", "others"),
        "GROMACS: High performance molecular simulations through multi-level parallelism from laptops to "
        "supercomputers",
        *("SoftwareX", "1–2", "19", 2015, "10.1016/j.softx.2015.06.001"),
    ),
    "ASE": Reference(
        "Larsen2017",
        ("A. H. Larsen", "others"),
        "The atomic simulation environment - a Python library for working with atoms",
        *("J. Phys.: Condens. Matter", "29", "273002", 2017, "10.1088/1361-648X/aa680e"),
    ),
}
"""The paper on each outside code, by the kind of model."""
