# The MD engines from conda-forge, and ffs-farm beside them. In this folder:
#     micromamba create -y -f environment.yml && micromamba activate ffs-farm && pip install '.[order]'
name: ffs-farm
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - pip
  - lammps>=2025.07.22
  - openmm>=8.3.1
  - gromacs>=2025
  - plumed>=2.9
