//! What a client's certificate lets through. Admins and bricks never come here.

use dds_maps::{ClusterMap, GroupId, TableId, TableInfo, WriteId};
use dds_wire::admin::{AdminReply, AdminRequest, Refusal};
use dds_wire::change::Action;
use dds_wire::check::Checked;
use dds_wire::message::{Decline, Message, Prepare, Vote};
use dds_wire::{LinkId, Scope};

use crate::commit::Participant;

/// What becomes of a message.
pub enum Ruling {
    Allowed,
    Answered(Box<Message<'static>>),
    Ignored,
}

fn may_see(scope: &Scope, table: &TableInfo) -> bool {
    scope.covers(&table.name) && !table.is_draft
}

/// A table that is not in the maps is declined by whichever stage is asked about it.
fn check_table(scope: &Scope, table: TableId, map: &ClusterMap) -> Result<(), Decline> {
    match map.table(table).map(|it| &it.info) {
        Some(info) if !scope.covers(&info.name) => Err(Decline::Forbidden),
        // The client may have opened it at a brick that knows of its publication.
        Some(info) if info.is_draft => Err(Decline::Behind),
        _ => Ok(()),
    }
}

/// A reader may write what changes nothing, since that is how it has an expired record removed.
fn check_prepare(scope: &Scope, prepare: &Prepare<'_>, map: &ClusterMap) -> Result<(), Decline> {
    let others = prepare.span.iter().flat_map(|span| span.ties.groups());
    (others.chain([&prepare.group.id])).try_for_each(|it| check_table(scope, it.table, map))?;
    let mut ops = prepare.ops.iter().flatten();
    match scope.writes || ops.all(|op| op.action == Action::Keep) {
        true => Ok(()),
        false => Err(Decline::Forbidden),
    }
}

fn refuse_errand(scope: &Scope, request: &AdminRequest) -> Option<String> {
    match request {
        AdminRequest::Tables | AdminRequest::Report => None,
        AdminRequest::Open(name) if scope.covers(name) => None,
        AdminRequest::Open(name) => Some(format!("the certificate does not cover table {name:?}")),
        AdminRequest::Create(spec) => Some(format!(
            "creating table {:?} takes an admin's certificate",
            spec.name
        )),
        _ => Some("that takes an admin's certificate".into()),
    }
}

/// Every kind of message is named, so that a new one must be ruled on.
pub fn rule(
    scope: &Scope,
    (link, message): (LinkId, &Message<'_>),
    commit: &Participant,
    map: &ClusterMap,
) -> Ruling {
    let check = |table| check_table(scope, table, map);
    // A reader must not end the writes of others. It cannot name one that has yet to come, since a
    // coordinator's id is random and is told to bricks alone.
    let check_end = |group: GroupId, id: WriteId| {
        check(group.table)?;
        match scope.writes || !commit.is_anothers(group, id, link) {
            true => Ok(()),
            false => Err(Decline::Forbidden),
        }
    };
    let request = |tag, checked: Result<(), Decline>| match checked {
        Ok(()) => Ruling::Allowed,
        Err(why) => Ruling::Answered(Message::Declined(tag, why).into()),
    };
    let answer = match *message {
        Message::Get(get) => return request(get.tag, check(get.group.id.table)),
        Message::Scan(scan) => return request(scan.tag, check(scan.group.id.table)),
        Message::Prepare(ref prepare) => match check_prepare(scope, prepare, map) {
            Ok(()) => return Ruling::Allowed,
            Err(why) => Message::Vote(Vote {
                tag: prepare.tag,
                held: Err(why),
                settled_below: 0,
                era: map.eras.current,
            }),
        },
        Message::Ask(ask) => {
            let origin = GroupId {
                partition: ask.origin,
                ..ask.group.id
            };
            return match ask.refuser {
                None => request(ask.tag, check(origin.table)),
                Some(_) => request(ask.tag, check_end(origin, ask.id)),
            };
        }
        Message::Commit(group, id) | Message::Abort(group, id) => {
            return check_end(group, id).map_or(Ruling::Ignored, |()| Ruling::Allowed);
        }
        Message::Locate(table, ..) | Message::WantPermits(table, _)
            if check(table) == Err(Decline::Forbidden) =>
        {
            Message::Forbidden(table)
        }
        Message::Admin(tag, ref request) => match refuse_errand(scope, request) {
            Some(why) => {
                Message::AdminDone(tag, AdminReply::Refused(Refusal::Forbidden(why)).into())
            }
            None => return Ruling::Allowed,
        },
        Message::Check(tag, _) => {
            Message::Checked(tag, Checked::Declined(Decline::Forbidden).into())
        }
        Message::Cut(..) | Message::Peer(_) => return Ruling::Ignored,
        Message::Locate(..)
        | Message::WantPermits(..)
        | Message::Ping
        | Message::Pong
        | Message::Goodbye(_) => return Ruling::Allowed,
        // No client may send these, so they end its connection.
        Message::Found(_)
        | Message::Vote(_)
        | Message::Answer(_)
        | Message::Page(_)
        | Message::Declined(..)
        | Message::Routes(_)
        | Message::Destroyed(_)
        | Message::AdminDone(..)
        | Message::Checked(..)
        | Message::CutPage(_)
        | Message::Allowance(_)
        | Message::Permits(..)
        | Message::Forbidden(_) => return Ruling::Allowed,
    };
    Ruling::Answered(answer.into())
}

/// Takes the tables that are out of `scope` from a reply that lists them all.
pub fn censor(reply: &mut AdminReply, scope: &Scope) {
    match reply {
        AdminReply::Tables(tables) => tables.retain(|it| may_see(scope, it)),
        AdminReply::Report(report) => {
            let maps = &mut report.maps;
            maps.tables.retain(|it| may_see(scope, it));
            let mut visible = Vec::from_iter(maps.tables.iter().map(|it| it.id));
            visible.sort_unstable();
            maps.groups
                .retain(|it| visible.binary_search(&it.0.table).is_ok());
        }
        _ => {}
    }
}
