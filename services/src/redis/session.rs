//! What a connection remembers between commands: its profile, an open `MULTI` and its watched keys.
//! Turns each command into its reply, or into work for the cluster.

use std::collections::BTreeMap;

use ddslib::{Condition, MAX_BATCH_KEYS, Reading};

use super::args::{Args, is};
use super::commands::{Action, BARE_COMMAND, Command, Control, Facts, KeyWords, Profile};
use super::limits;
use super::program::{Program, Target, too_many_keys};
use super::reply::Reply;
use super::survey::Goal;

pub enum Order {
    Reply(Reply),
    /// A lone `GET` is too common to pay for a program.
    Get(Target),
    Run(Box<Program>),
    /// Its readings go to [`Session::watch`].
    Watch(Box<Program>),
    Survey(Goal),
    /// The connection ends after this reply, if any.
    Quit(Option<Reply>),
}

#[derive(Default)]
struct Multi {
    queued: Vec<(&'static Command, Args)>,
    bytes: usize,
    /// A command was refused, so `EXEC` will run none.
    is_spoilt: bool,
}

pub struct Session {
    pub profile: Profile,
    /// What an `EXEC` that is under way makes of the profile, if it runs.
    profile_after_exec: Option<Profile>,
    multi: Option<Multi>,
    watched: BTreeMap<Target, Condition>,
    watched_bytes: usize,
    /// A `WATCH` has not succeeded. A client that sent `EXEC` along with it counts on its guard.
    is_unguarded: bool,
}

impl Session {
    pub fn new(id: u64, facts: &Facts) -> Self {
        Self {
            profile: Profile::new(id, facts),
            profile_after_exec: None,
            multi: None,
            watched: BTreeMap::new(),
            watched_bytes: 0,
            is_unguarded: false,
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.watched_bytes + self.multi.as_ref().map_or(0, |multi| multi.bytes)
    }

    #[inline]
    pub fn order(&mut self, args: Args, facts: &Facts) -> Order {
        let command = match Command::find(&args) {
            Ok(command) => command,
            // A web page can make a browser send lines of its choice to a loopback port.
            Err(_) if is(&args[0], "post") || is(&args[0], "host:") => return Order::Quit(None),
            Err(refusal) => return self.refuse(refusal),
        };
        let checked = command.check(&args).and_then(|()| {
            match self.profile.is_authenticated || !command.needs_authentication() {
                true => Ok(()),
                false => Err(Reply::error("NOAUTH Authentication required.")),
            }
        });
        let order = match (checked, &command.action) {
            (Err(Reply::Error(cause)), Action::Control(Control::Exec)) => {
                self.discard();
                let cause = cause.strip_prefix(b"ERR ").unwrap_or(&cause);
                Err(Reply::quoting(
                    "EXECABORT Transaction discarded because of: ",
                    cause,
                    "",
                ))
            }
            (Err(refusal), action) => {
                self.is_unguarded |= matches!(action, Action::Control(Control::Watch))
                    && args.len() > 1
                    && self.profile.is_authenticated;
                return self.refuse(refusal);
            }
            (_, &Action::Control(control))
                if self.multi.is_none() || control != Control::Unwatch =>
            {
                self.control(control, &args, facts)
            }
            _ if self.multi.is_some() => return self.enqueue(command, args),
            _ if command.name == "get" => {
                return Order::Get(Target {
                    database: self.profile.database,
                    key: args[1].into(),
                });
            }
            (_, Action::OnKeys(meaning)) => {
                let mut program = Box::<Program>::default();
                (program.push(meaning, args, self.profile.database)).map(|()| Order::Run(program))
            }
            (_, Action::Survey(goal)) => goal(&args).map(Order::Survey),
            _ => Ok(Order::Reply(answer(
                command,
                &args,
                &mut self.profile,
                facts,
            ))),
        };
        order.unwrap_or_else(Order::Reply)
    }

    /// A command is not accepted, which spoils an open `MULTI`.
    pub fn refuse(&mut self, refusal: Reply) -> Order {
        if let Some(multi) = &mut self.multi {
            *multi = Multi {
                is_spoilt: true,
                ..Multi::default()
            };
        }
        Order::Reply(refusal)
    }

    fn enqueue(&mut self, command: &'static Command, args: Args) -> Order {
        let multi = self.multi.get_or_insert_default();
        if !command.fits_transaction() {
            return self.refuse(Reply::error("ERR Command not allowed inside a transaction"));
        } else if multi.queued.len() == limits::QUEUED_COMMANDS {
            return self.refuse(Reply::over_limit(
                "commands in a transaction",
                limits::QUEUED_COMMANDS,
            ));
        } else if multi.bytes + args.memory_bytes() > limits::COMMAND_BYTES {
            return self.refuse(Reply::over_limit(
                "bytes in a transaction",
                limits::COMMAND_BYTES,
            ));
        } else if !multi.is_spoilt {
            multi.bytes += args.memory_bytes();
            multi.queued.push((command, args));
        }
        Order::Reply(Reply::Status("QUEUED"))
    }

    fn discard(&mut self) {
        (
            self.multi,
            self.watched,
            self.watched_bytes,
            self.is_unguarded,
        ) = Default::default();
    }

    fn control(&mut self, control: Control, args: &Args, facts: &Facts) -> Result<Order, Reply> {
        match (control, self.multi.is_some()) {
            (Control::Quit, _) => return Ok(Order::Quit(Some(Reply::OK))),
            (Control::Reset, _) => {
                *self = Self::new(self.profile.id, facts);
                return Ok(Order::Reply(Reply::Status("RESET")));
            }
            (Control::Multi, true) => {
                return Err(Reply::error("ERR MULTI calls can not be nested"));
            }
            (Control::Watch, true) => {
                return Err(Reply::error("ERR WATCH inside MULTI is not allowed"));
            }
            (Control::Exec, false) => return Err(Reply::error("ERR EXEC without MULTI")),
            (Control::Discard, false) => return Err(Reply::error("ERR DISCARD without MULTI")),
            (Control::Multi, false) => self.multi = Some(Multi::default()),
            (Control::Discard, true) | (Control::Unwatch, _) => self.discard(),
            (Control::Exec, true) => return self.exec(facts).map(|it| Order::Run(it.into())),
            (Control::Watch, false) => {
                let keys = self
                    .keys_to_watch(args)
                    .inspect_err(|_| self.watch_failed());
                return keys.map(|it| Order::Watch(it.into()));
            }
        }
        Ok(Order::Reply(Reply::OK))
    }

    fn keys_to_watch(&self, args: &Args) -> Result<Program, Reply> {
        let (mut program, targets) = (
            Program::default(),
            KeyWords::All.targets(args, self.profile.database),
        );
        for target in targets.filter(|target| !self.watched.contains_key(target)) {
            program.include(target)?;
        }
        match self.watched.len() + program.targets().len() <= MAX_BATCH_KEYS {
            true => Ok(program),
            false => Err(too_many_keys()),
        }
    }

    pub fn watch_failed(&mut self) {
        self.is_unguarded = true;
    }

    pub fn watch(&mut self, targets: &[Target], readings: &[Reading]) {
        for (target, reading) in targets.iter().zip(readings) {
            self.watched_bytes += target.key.len() + size_of::<(Target, Condition)>();
            self.watched.insert(target.clone(), reading.unchanged());
        }
    }

    fn exec(&mut self, facts: &Facts) -> Result<Program, Reply> {
        let (multi, watched) = (
            self.multi.take().unwrap_or_default(),
            std::mem::take(&mut self.watched),
        );
        let is_unguarded = self.is_unguarded;
        self.discard();
        if is_unguarded && !multi.is_spoilt {
            return Err(Reply::NullArray);
        } else if multi.is_spoilt {
            return Err(Reply::error(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        }
        let (mut program, mut profile) = (Program::transaction(watched)?, self.profile.clone());
        for (command, args) in multi.queued {
            match &command.action {
                Action::OnKeys(meaning) => program.push(meaning, args, profile.database)?,
                _ => program.push_reply(answer(command, &args, &mut profile, facts))?,
            }
        }
        self.profile_after_exec = Some(profile).filter(|it| *it != self.profile);
        Ok(program)
    }

    /// Whether the next command's meaning depends on how the last `EXEC` ends.
    pub fn awaits_exec(&self) -> bool {
        self.profile_after_exec.is_some()
    }

    pub fn exec_ended(&mut self, reply: &Reply) {
        if let (Some(profile), Reply::Array(_)) = (self.profile_after_exec.take(), reply) {
            self.profile = profile;
        }
    }
}

/// The reply to a command that needs no key.
fn answer(command: &Command, args: &Args, profile: &mut Profile, facts: &Facts) -> Reply {
    Reply::of(match command.action {
        Action::Local(meaning) => meaning(args, profile, facts),
        Action::Subcommands(_) => BARE_COMMAND(args, profile, facts),
        // Only a queued `UNWATCH` comes here, and `EXEC` has done its work.
        _ => Ok(Reply::OK),
    })
}
