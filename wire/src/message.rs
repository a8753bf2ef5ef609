//! The messages of the data path. Keys and values are borrowed from the frame that brought them.

use dds_maps::{
    BrickId, Epoch, Era, Group, GroupId, GroupRef, Partition, Position, Stance, TableId, TableInfo,
    Version, WriteId,
};
use serde::{Deserialize, Serialize};

use crate::Contact;
use crate::admin::{AdminReply, AdminRequest};

/// Anything sent after the handshake. New variants go last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message<'a> {
    /// Answered by [`Self::Found`] or [`Self::Declined`].
    Get(#[serde(borrow)] Get<'a>),
    /// The answer to a get.
    Found(#[serde(borrow)] Found<'a>),
    /// Sent once to every member. Answered by [`Self::Vote`].
    Prepare(#[serde(borrow)] Prepare<'a>),
    /// The answer to a prepare.
    Vote(Vote),
    /// The write's group voted yes. Not answered: a member that misses this asks.
    Commit(GroupId, WriteId),
    /// Answered by [`Self::Answer`] or [`Self::Declined`].
    Ask(Ask),
    /// The answer to an ask.
    Answer(Answer),
    /// Answered by [`Self::Page`] or [`Self::Declined`].
    Scan(Scan),
    /// The answer to a scan.
    Page(#[serde(borrow)] Page<'a>),
    /// A get, ask or scan was not served.
    Declined(Tag, Decline),
    /// Asks any brick for the groups from a position on. Answered by [`Self::Routes`] or
    /// [`Self::Destroyed`], or not at all by a brick that has not heard of the table.
    Locate(TableId, Position),
    /// Part of a brick's maps. Also sent ahead of every [`Decline::Stale`].
    Routes(Box<Routes>),
    /// The table is gone for good.
    Destroyed(TableId),
    /// A request to the authority.
    Admin(Tag, Box<AdminRequest>),
    /// The authority's answer.
    AdminDone(Tag, Box<AdminReply>),
    /// Asks for a sign of life.
    Ping,
    /// A sign of life.
    Pong,
    /// Why the sender is closing the connection.
    Goodbye(&'a str),
    /// Business between bricks, which only they decode.
    Peer(#[serde(with = "serde_bytes")] &'a [u8]),
}

/// Chosen by the sender of a request and repeated in the reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    /// Where the sender keeps the request.
    pub slot: u32,
    /// Tells it from earlier users of that slot.
    pub serial: u32,
}

/// Reads one key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Get<'a> {
    pub tag: Tag,
    pub group: GroupRef,
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
}

/// What a member's reply to a read is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Basis {
    /// It holds a read lease: the reply stands alone.
    Lease,
    /// It holds none: the reply stands once every member has replied in this same epoch.
    Epoch(Epoch),
}

/// The committed state of one key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Found<'a> {
    pub tag: Tag,
    pub basis: Basis,
    /// For an absent key, a version that no earlier write of it exceeds.
    pub version: Version,
    #[serde(borrow, with = "serde_bytes")]
    pub value: Option<&'a [u8]>,
}

/// What a write does within one group. New variants go last.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Change<'a> {
    Put {
        #[serde(with = "serde_bytes")]
        key: &'a [u8],
        #[serde(with = "serde_bytes")]
        value: &'a [u8],
    },
    Remove {
        #[serde(with = "serde_bytes")]
        key: &'a [u8],
    },
}

impl<'a> Change<'a> {
    /// The key, and the value that it gets if any.
    #[inline]
    pub fn parts(self) -> (&'a [u8], Option<&'a [u8]>) {
        match self {
            Self::Put { key, value } => (key, Some(value)),
            Self::Remove { key } => (key, None),
        }
    }
}

/// The first phase of a write.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prepare<'a> {
    /// Repeated in the vote.
    pub tag: Tag,
    /// This attempt.
    pub id: WriteId,
    /// The coordinator's era.
    pub era: Era,
    /// The group that this message goes to.
    pub group: GroupRef,
    /// The write's other groups, as encoded [`GroupRef`]s. Bricks decline a write that has any.
    #[serde(with = "serde_bytes")]
    pub other_groups: &'a [u8],
    /// The version that the key will have.
    pub version: Version,
    /// How far before `version` the first attempt's was. In a conflict the older write wins.
    pub seniority: u64,
    /// Nobody will need the outcome of this coordinator's writes to this group that lie more than
    /// this many sequence numbers back (R11).
    pub forget_lag: u64,
    /// What it does.
    #[serde(borrow)]
    pub change: Change<'a>,
}

/// A member's answer to a prepare, in the prepare's epoch.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vote {
    /// The prepare's.
    pub tag: Tag,
    /// Held, and whether the key was present; or refused, and why.
    pub held: Result<bool, Decline>,
    /// The member will never again hold an earlier write of this coordinator to this group, even
    /// after a power cut.
    pub settled_below: u64,
    /// The member's current era.
    pub era: Era,
}

/// Asks a member where it stands on a write. If it never saw the write, this makes it refuse (R2).
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ask {
    /// Repeated in the answer.
    pub tag: Tag,
    /// The write.
    pub id: WriteId,
    /// The write's era.
    pub era: Era,
    /// The epoch in which to answer, which is never older than the write's.
    pub group: GroupRef,
    /// A member that refused in that epoch, on whose word a holder gives up (R3).
    pub refuser: Option<BrickId>,
}

/// A member's stance, which is on its disk.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Answer {
    pub tag: Tag,
    pub epoch: Epoch,
    pub stance: Stance,
    /// For a held or committed write: whether the key was present before it.
    pub existed: bool,
}

/// Reads the records of one partition from a position on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Scan {
    pub tag: Tag,
    pub group: GroupRef,
    pub from: Position,
}

/// All records from a scan's position to `through`, in no particular order.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Page<'a> {
    pub tag: Tag,
    pub basis: Basis,
    pub through: Position,
    /// Encoded [`PageRecord`]s.
    #[serde(with = "serde_bytes")]
    pub records: &'a [u8],
}

/// One record of a [`Page`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct PageRecord<'a> {
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    pub version: Version,
    #[serde(with = "serde_bytes")]
    pub value: &'a [u8],
}

/// Some groups of one table, and how to reach their members.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Routes {
    pub table: TableInfo,
    pub era: Era,
    pub groups: Vec<(Partition, Group)>,
    pub contacts: Vec<Contact>,
}

/// Why a brick did not serve a request. New variants go last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Decline {
    #[error("the partition's replicas have changed")]
    Stale,
    #[error("a replica is catching up with the maps")]
    Behind,
    #[error("the table was destroyed")]
    Destroyed,
    #[error("a replica may have lost data and is waiting to be repaired")]
    InDoubt,
    #[error("the partition is being copied to a new replica")]
    WriteLease,
    #[error("the partition has fewer replicas than the table's min-copies")]
    TooFewCopies,
    #[error("a replica is overloaded")]
    Busy,
    #[error("a replica's disk is full")]
    DiskFull,
    #[error("another write holds the key")]
    Locked,
    #[error("the key has a newer version")]
    NotNewer(Version),
    #[error("the write was too long on its way")]
    Late,
    #[error("a replica's copy of the record is damaged")]
    Damaged,
    #[error("the request breaks a limit or names the wrong partition")]
    Invalid,
    #[error("this version of the brick does not support the request")]
    Unsupported,
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::codec;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]

        #[test]
        fn any_bytes_are_malformed_or_round_trip(
            kind in 0u8..20,
            body in prop::collection::vec(prop_oneof![0u8..3, any::<u8>()], 0..80),
        ) {
            let bytes = [&[kind], &body[..]].concat();
            if let Ok(message) = codec::take::<Message>(&mut &bytes[..]) {
                let again = codec::encode(&message);
                prop_assert_eq!(codec::decode(&again), Ok(message));
            }
        }
    }
}
