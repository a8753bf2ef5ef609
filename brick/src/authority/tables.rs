//! Creates and destroys tables, and queues those errands with the operator's `orders`.
//!
//! A table is destroyed in two steps. Closing it frees its name and its data, and leaves its groups to
//! answer asks. It leaves the maps once no other table's member can need such an answer.
//!
//! The caller is answered only when no brick can still serve a lookup or a read on the maps from before.

use std::collections::VecDeque;
use std::time::Duration;

use dds_maps::placement::Loads;
use dds_maps::sabotage::{Rule, broken};
use dds_maps::{
    Epoch, Group, GroupId, InvalidTable, MapUpdate, Member, Partition, Position, TableId,
    TableInfo, TableSpec,
};
use dds_wire::admin::{AdminReply, AdminRequest};
use dds_wire::backup::Hindrance;
use dds_wire::message::{Message, Tag};
use dds_wire::{LinkId, Links};

use super::arranging::Arranger;
use super::checkpoints::Checkpoints;
use super::drafts::Drafts;
use super::orders;
use super::view::View;

use crate::local::routes;

const MAX_ERRANDS: usize = 256;
/// The whole maps must fit into one frame.
pub const MAX_CLUSTER_PARTITIONS: u32 = 131_072;

#[derive(Clone, Copy)]
pub struct Caller {
    pub link: LinkId,
    pub tag: Tag,
}

impl Caller {
    pub fn answer(self, reply: AdminReply, links: &mut Links) {
        links.send(self.link, &Message::AdminDone(self.tag, Box::new(reply)));
    }
}

pub struct TableErrands {
    /// Each with the confirmation of our leadership that it waits for.
    queued: VecDeque<(u64, Caller, AdminRequest)>,
    /// Each with the epoch that must have reached every brick.
    decided: VecDeque<(Epoch, Caller, Decision)>,
    drafts: Drafts,
    pub checkpoints: Checkpoints,
}

enum Decision {
    Created(TableId),
    Reply(Box<AdminReply>),
}

pub(super) fn create(spec: &TableSpec, view: &View<'_>) -> Result<MapUpdate, InvalidTable> {
    let mut update = view.map.next_update();
    let bricks: Vec<_> = view.lasting_bricks().collect();
    let (info, partitions) = spec.resolve(update.epoch, bricks.len() as u32)?;
    if view.map.groups().count() as u32 + partitions > MAX_CLUSTER_PARTITIONS {
        return Err(InvalidTable::ClusterFull(MAX_CLUSTER_PARTITIONS));
    }
    // With too few bricks up the groups start under strength, and heal like any others.
    let up: Vec<_> = bricks
        .into_iter()
        .filter(|&id| view.roster.is_up(id))
        .collect();
    let (table, partitions) = (info.id, Partition::cut_evenly(partitions).into_iter());
    let groups = Vec::from_iter(partitions.map(|partition| GroupId { table, partition }));
    let places = Loads::of(view.map).place_table(&groups, info.replicas, &up);
    for (id, chosen) in groups.into_iter().zip(places) {
        let members = chosen.into_iter().filter_map(|brick| {
            let complete_in = view.map.brick(brick)?.run;
            Some(Member {
                brick,
                complete_in,
                leaving: false,
            })
        });
        update.set_group(
            id,
            Group {
                members: members.collect(),
                ..Group::default()
            },
        );
    }
    update.tables.push(info);
    Ok(update)
}

pub(super) fn close(table: &TableInfo, view: &View<'_>) -> MapUpdate {
    if broken(Rule::OutliveDestroy) {
        return view.map.removal(&[], &[table.id]);
    }
    let mut update = view.map.next_update();
    update.tables.push(TableInfo {
        changed: update.epoch,
        is_closed: true,
        ..table.clone()
    });
    update
}

/// Removes the closed tables, all at once: one may hold the hub of a write that another has voted on.
pub fn remove_closed(view: &View<'_>) -> Option<MapUpdate> {
    let tables = view.map.tables().map(|table| &table.info);
    let closed: Vec<_> = tables.filter(|table| table.is_closed).collect();
    let latest = closed.iter().map(|table| table.changed).max()?;
    let is_clear = |brick| (view.roster.beat(brick)).is_some_and(|it| it.clear_through >= latest);
    let mut open = view.map.groups().filter(|(_, table, _)| !table.is_closed);
    open.all(|(.., group)| group.bricks().all(is_clear))
        .then(|| {
            let ids: Vec<_> = closed.iter().map(|table| table.id).collect();
            view.map.removal(&[], &ids)
        })
}

impl TableErrands {
    pub fn new(abandon_after: Duration) -> Self {
        Self {
            queued: VecDeque::new(),
            decided: VecDeque::new(),
            drafts: Drafts::new(abandon_after),
            checkpoints: Checkpoints::default(),
        }
    }

    pub fn push(
        &mut self,
        confirmation: u64,
        caller: Caller,
        request: AdminRequest,
        links: &mut Links,
    ) {
        match self.queued.len() + self.decided.len() < MAX_ERRANDS {
            true => self.queued.push_back((confirmation, caller, request)),
            false => caller.answer(AdminReply::Elsewhere(None), links),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queued.is_empty() && self.decided.is_empty() && self.checkpoints.is_idle()
    }

    /// Decides confirmed requests, up to the first that needs an update, and gives that.
    pub fn plan(
        &mut self,
        confirmed: u64,
        arranger: &mut Arranger,
        view: &View<'_>,
    ) -> Option<MapUpdate> {
        let reply = |reply| Decision::Reply(Box::new(reply));
        while let Some((_, caller, request)) = self.queued.pop_front_if(|it| it.0 <= confirmed) {
            let (decision, update) = match request {
                AdminRequest::Create(spec) => match view.map.table_named(&spec.name) {
                    Some(it) if it.info.seed == spec.seed => (Decision::Created(it.info.id), None),
                    Some(_) => (reply(AdminReply::TableExists), None),
                    None => match create(&spec, view) {
                        Ok(update) => (Decision::Created(TableId(update.epoch.0)), Some(update)),
                        Err(why) => (reply(AdminReply::Invalid(why)), None),
                    },
                },
                AdminRequest::Destroy(id) => {
                    let update = view.map.open_table(id).map(|it| close(&it.info, view));
                    (reply(AdminReply::Destroyed), update)
                }
                AdminRequest::Check(order) => (reply(orders::check(order, view)), None),
                AdminRequest::Order(order) => {
                    let (answer, update) = orders::carry_out(order, arranger, view);
                    (reply(answer), update)
                }
                AdminRequest::Draft(request) => match self.drafts.decide(&request, view) {
                    Ok((id, update)) => (Decision::Created(id), update),
                    Err(refusal) => (Decision::Reply(refusal), None),
                },
                AdminRequest::Checkpoint(id, millis) => {
                    let lease = Duration::from_millis(millis.into());
                    match self.checkpoints.begin(caller, (id, lease), view) {
                        Ok(update) => return Some(update),
                        Err(hindrance) => {
                            if hindrance == Some(Hindrance::Unsteady) {
                                arranger.make_way(view.awake);
                            }
                            (
                                reply(
                                    hindrance
                                        .map_or(AdminReply::Destroyed, AdminReply::NoCheckpoint),
                                ),
                                None,
                            )
                        }
                    }
                }
                _ => continue,
            };
            let epoch = update
                .as_ref()
                .map_or(view.map.epoch, |update| update.epoch);
            self.decided.push_back((epoch, caller, decision));
            if update.is_some() {
                return update;
            }
        }
        self.drafts.close_abandoned(view)
    }

    pub fn answer_due(&mut self, view: &View<'_>, links: &mut Links) {
        self.checkpoints.answer_due(view, links);
        let has_spread = |epoch: Epoch| {
            epoch <= view.map.epoch && view.map.bricks().all(|brick| view.is_past(brick.id, epoch))
        };
        while let Some((_, caller, decision)) = self.decided.pop_front_if(|it| has_spread(it.0)) {
            let reply = match decision {
                Decision::Reply(reply) => *reply,
                Decision::Created(id) => match view.map.open_table(id) {
                    Some(table) => AdminReply::Table(routes(view.map, table, Position::MIN)),
                    None => AdminReply::Interrupted,
                },
            };
            caller.answer(reply, links);
        }
    }

    /// The leadership is over.
    pub fn abandon(self, links: &mut Links) {
        self.checkpoints.abandon(links);
        for (_, caller, _) in self.queued {
            caller.answer(AdminReply::Elsewhere(None), links);
        }
        for (_, caller, _) in self.decided {
            caller.answer(AdminReply::Interrupted, links);
        }
    }
}
