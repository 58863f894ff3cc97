"""The paper's hybrid scheme, and the exact one that checks it. Both take the Euler step."""
