//! Deleting, renaming and touching titles.

use matinee_proto::v1;

use crate::{Client, Error, Title};

/// What to rename, and to what.
#[derive(Clone, Debug)]
pub struct Rename(v1::RenameRequest);

impl Rename {
    /// The title `name`, or else everything in the folder of that name. A folder's `new_name` may be empty, which is the top.
    pub fn new(name: impl Into<String>, new_name: impl Into<String>) -> Self {
        Self(v1::RenameRequest { name: name.into(), new_name: new_name.into(), ..Default::default() })
    }

    /// This very version. If another has its name by then, it fails with [`ErrorKind::Changed`](crate::ErrorKind::Changed).
    pub fn title(title: &Title, new_name: impl Into<String>) -> Self {
        Self(v1::RenameRequest { version: title.version.clone(), ..Self::new(&title.name, new_name).0 })
    }

    /// Deletes the titles that have the new names. Otherwise any such title fails it, and nothing is changed.
    pub fn replacing(self) -> Self {
        Self(v1::RenameRequest { replaces: true, ..self.0 })
    }
}

impl Client {
    /// Removes a title. Those who are watching it finish.
    pub async fn delete(&self, name: &str) -> Result<(), Error> {
        self.delete_as(v1::DeleteRequest { name: name.into(), version: String::new() }).await
    }

    /// The same for this very version. If it no longer has its name, it fails with
    /// [`ErrorKind::Changed`](crate::ErrorKind::Changed).
    pub async fn delete_title(&self, title: &Title) -> Result<(), Error> {
        self.delete_as(v1::DeleteRequest { name: title.name.clone(), version: title.version.clone() }).await
    }

    /// Gives titles new names in one step, and returns how many. No bytes move, and viewers play on.
    pub async fn rename(&self, rename: Rename) -> Result<u64, Error> {
        let connection = self.reach().await?;
        let answer = connection.library().rename(rename.0).await;
        Ok(answer.map_err(|status| connection.error(status))?.into_inner().titles)
    }

    /// Changes what this very version says of the file that it came from. See [`Title::modified_unix_ns`] and [`Title::origin`].
    pub async fn touch(&self, title: &Title, modified_unix_ns: i64, origin: &str) -> Result<(), Error> {
        let request = &v1::TouchRequest {
            name: title.name.clone(),
            version: title.version.clone(),
            modified_unix_ns: Some(modified_unix_ns),
            origin: Some(origin.into()),
        };
        self.call(|node| async move { node.library().touch(request.clone()).await }).await.map(drop)
    }

    async fn delete_as(&self, request: v1::DeleteRequest) -> Result<(), Error> {
        let connection = self.reach().await?;
        connection.library().delete(request).await.map(drop).map_err(|status| connection.error(status))
    }
}
