//! The client library of Ninja DDS, a linearizable cluster hash table.
