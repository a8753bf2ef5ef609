//! Dynamic pages: code that is asked about a path before the table is.

use std::pin::Pin;

use bytes::Bytes;

use super::Site;

/// Takes over the resolution of a path, and of all below it, for `GET` and `HEAD`.
///
/// ```
/// use dds_services::web::{Call, Handler, Resolution, Resolving};
///
/// /// Serves `/latest/...` from the folder that the record `latest` names.
/// struct Latest;
///
/// impl Handler for Latest {
///     fn resolve<'a>(&'a self, call: Call<'a>) -> Resolving<'a> {
///         Box::pin(async move {
///             let Some(folder) = call.site.get("latest").await? else {
///                 return Ok(Resolution::NotFound);
///             };
///             let folder = String::from_utf8_lossy(&folder.value);
///             Ok(Resolution::File(format!("/{folder}{}", call.rest)))
///         })
///     }
/// }
///
/// let mut options = dds_services::web::Options::new("127.0.0.1:8080", "site");
/// options.handlers.push(("/latest".into(), Box::new(Latest)));
/// ```
pub trait Handler: Send + Sync {
    /// Decides what the answer is. An error is answered as it would be for a file.
    fn resolve<'a>(&'a self, call: Call<'a>) -> Resolving<'a>;
}

/// A [`Resolution`] to come.
pub type Resolving<'a> =
    Pin<Box<dyn Future<Output = Result<Resolution, ddslib::Error>> + Send + 'a>>;

/// A request for a [`Handler`].
#[non_exhaustive]
pub struct Call<'a> {
    /// The decoded path after the handler's own. It is empty, or begins with a slash.
    pub rest: &'a str,
    /// What followed the `?`, as it came.
    pub query: Option<&'a str>,
    /// The answer's body will be left out, so nothing should be changed.
    pub is_head: bool,
    /// The table.
    pub site: &'a Site,
}

/// What a [`Handler`] makes of a request.
#[non_exhaustive]
pub enum Resolution {
    /// Answer with this, which no cache may keep.
    #[non_exhaustive]
    Content {
        /// Such as `text/html; charset=utf-8`.
        content_type: &'static str,
        /// The body.
        body: Bytes,
    },
    /// Serve the file at this decoded path.
    File(String),
    /// Answer with 404.
    NotFound,
}

impl Resolution {
    /// A [`Self::Content`] of this type.
    pub fn content(content_type: &'static str, body: impl Into<Bytes>) -> Self {
        Self::Content {
            content_type,
            body: body.into(),
        }
    }
}
