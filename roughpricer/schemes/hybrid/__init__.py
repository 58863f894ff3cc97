"""The hybrid scheme, and the exact one that checks it. Both take the Euler step.

"The paper" in this folder is Bennedsen, Lunde and Pakkanen, arXiv 1507.03004.
"""
