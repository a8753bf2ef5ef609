//! A web server whose site is a table: the path is the key, and the file is the value.
//!
//! | Module | Its job |
//! |---|---|
//! | `server` | Settings, start and stop |
//! | `routes` | From a request to a handler, a page or a change |
//! | `path` | From a URL's path to a key, and back |
//! | `handler`, `visits`, `health` | Dynamic pages, and those that are built in |
//! | `site` | All that the server asks of the table |
//! | `shared_reads` | One read for the requests that arrive together |
//! | `page`, `conditions` | From a record to a response: types, tags and ranges |
//! | `publish`, `directory` | From a directory to a site |

mod conditions;
mod directory;
mod handler;
mod health;
mod page;
mod path;
mod publish;
mod routes;
mod server;
mod shared_reads;
mod site;
mod visits;

pub use self::directory::{Directory, DirectoryError};
pub use self::handler::{Call, Handler, Resolution, Resolving};
pub use self::health::HealthChecks;
pub use self::publish::{PublishError, Published, publish};
pub use self::server::{Options, Server};
pub use self::site::Site;
pub use self::visits::VisitCounter;
