"""One GEE over several sites, which share only sums.

A round is a pass. Each `site` evaluates its equations, if `disclosure` allows, and writes their sums. The `coordinator`
adds them up, takes a Newton step, and says where to evaluate next. Both write `files`, which have the `shared` model.
"""
