"""The twin of the flexible sampler, in the same parts: `rust/flexible/` explains each step.

The two must grow the same trees. So sums that feed a fit are either of integers or taken in order,
and each float32 operation is the one that Rust performs.
"""
