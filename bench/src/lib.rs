//! Load generator and benchmarks for Ninja DDS.
