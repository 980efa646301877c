"""What is behind `farm.Reactions`: reading a network, typed or from SBML, and the two kernels that step one."""
