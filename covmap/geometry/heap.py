"""A binary heap of integers in the first ``size`` places of an array, for kernels, which cannot use `heapq`."""

from covmap._jit import Array, helper


@helper
def push(heap: Array, size: int, key: int) -> int:
    k = size
    while k > 0 and heap[(k - 1) >> 1] > key:
        heap[k], k = heap[(k - 1) >> 1], (k - 1) >> 1
    heap[k] = key
    return size + 1


@helper
def pop(heap: Array, size: int) -> tuple[int, int]:
    least, key, size, k = heap[0], heap[size - 1], size - 1, 0
    while 2 * k + 1 < size:
        child = 2 * k + 1 + (heap[2 * k + 2] < heap[2 * k + 1])
        if heap[child] >= key:
            break
        heap[k], k = heap[child], child
    heap[k] = key
    return least, size
