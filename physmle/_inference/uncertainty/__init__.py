"""How far the estimates can be trusted: their intervals, the mesh's error, and diagnostics."""
