"""Maps: the same regression at each of very many locations, with errors controlled over all of them.

The `job` makes a `study` of the data, and cuts `tables` or `scans` into `slabs`: some rows at a range of locations.
A task gathers a range's slabs for `fitting`. There each location gets its `regression`, its `wald` tests, and its
statistics under the same `draws` as every other, which `enhancing` may turn into TFCE's. The driver sets those against
each draw's largest in `tabulating`, and hands out the `result`.
"""
