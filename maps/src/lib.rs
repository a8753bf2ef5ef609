//! Ids, versions, partition maps and vote counting for Ninja DDS.
