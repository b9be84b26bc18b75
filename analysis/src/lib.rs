//! What can be learnt from a model.

mod cache;
mod compare;
mod doubts;
mod export;
mod fit;
mod label;
mod live;
mod projection;
mod report;
mod summary;
mod table;
pub mod units;

pub use cache::{CacheError, CachePolicy, CacheQuestion, CacheReport, CacheStudy};
pub use compare::Comparison;
pub use doubts::{DoubtCounter, Doubts};
pub use export::{Export, ExportedFile, Tool};
pub use live::LiveTable;
pub use projection::{Condition, Projection, Query, QueryError};
#[doc(hidden)]
pub use report::{ReportInput, Survey, report_page};
pub use summary::Summary;
#[doc(hidden)]
pub use table::table;
