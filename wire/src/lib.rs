//! Messages, framing and connections for Ninja DDS.
