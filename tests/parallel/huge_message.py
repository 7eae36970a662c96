"""Send over 2 GiB from rank 0 to rank 1, by both ways that particles and samples travel."""

import numpy as np
from mpi4py import MPI

from yt_tessvel._runtime.mpi import MPICommunicator

SIZE = 2**31 + 8
comm = MPICommunicator(MPI.COMM_WORLD)
array = np.zeros(0 if comm.rank else SIZE, np.uint8)  # untouched pages take no memory
array[-1:] = 7
arrived = comm.alltoall([array[:0], array])[0]
assert comm.rank == 0 or (len(arrived), arrived[-1]) == (SIZE, 7)
del arrived
replies = []
services = {"look": lambda sent: (len(sent), sent[-1])}
comm.share(1, lambda _: replies.extend(comm.call_remote({1: (array,)}, "look")), services, id)
assert comm.rank == 1 or replies == [(SIZE, 7)]
