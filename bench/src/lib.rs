//! Load generators and benchmarks for Ninja DDS. They check what they read, and count only successes.

pub mod load;
