"""Any model as a system of equations, written once for arrays, tensors and traced symbols."""
