//! The `dds` command.

fn main() {}
