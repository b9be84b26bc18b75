//! What is said of a workload: its summary, projections, comparisons and the report.

mod compare;
mod fit;
mod label;
mod live;
mod projection;
mod report;
mod summary;

pub use compare::Comparison;
pub use live::LiveTable;
pub use projection::{Condition, Projection, Query, QueryError};
pub use report::{ReportInput, Survey, report_page};
pub use summary::Summary;

// These were released here.
pub use iomold_cache::{CacheError, CachePolicy, CacheQuestion, CacheReport, CacheStudy};
pub use iomold_doubts::{DoubtCounter, Doubts};
pub use iomold_export::{Export, ExportedFile, Tool};
pub use iomold_units::{self as units, table};
