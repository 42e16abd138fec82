"""The processes and their resources: starting MPI and FEniCSx, teams of ranks, threads and the heap."""
