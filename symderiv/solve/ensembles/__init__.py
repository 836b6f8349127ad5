"""Ensembles of jump processes and SDEs, through the generated kernels."""
