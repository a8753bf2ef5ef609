//! Network services on Ninja DDS. They keep no state of their own, so any number of each can serve
//! the same data, and they use only the public interface of `ddslib`.

pub mod redis;
