//! The storage node of Ninja DDS.
