//! The library as a viewer thinks of it: films and episodes, with their posters and subtitles.

use std::sync::Arc;

use matinee_media::names::{self, Kind, fold, natural_order, without_extension};
use matinee_proto::Record;

use super::{Entry, Tree};

/// What follows a film's name in its poster's, the best first.
const POSTER_ENDINGS: [&str; 5] = ["-poster", "", "-cover", "-thumb", "-landscape"];
const FOLDER_POSTERS: [&str; 6] = ["poster", "folder", "cover", "Poster", "Folder", "Cover"];
const PICTURE_TYPES: [&str; 4] = ["jpg", "png", "jpeg", "webp"];

/// More files than go with any film.
const MOST_SIDECARS: usize = 200;

pub fn is_playable(title: &Record) -> bool {
    let is_media = ["video/", "audio/"].iter().any(|kind| title.content_type.starts_with(kind));
    title.folder.is_some()
        || is_media
        || title.duration.is_some()
        || Kind::of(title.name.as_str()) == Kind::Video
}

fn folder_of(name: &str) -> &str {
    name.rfind('/').map_or("", |end| &name[..=end])
}

impl Tree {
    pub fn films_under(&self, folder: &str) -> impl Iterator<Item = Arc<Record>> {
        self.titles_under(folder).filter(|title| is_playable(title))
    }

    /// Those whose names have all the words, whatever their case and accents.
    pub fn search(&self, words: &str) -> impl Iterator<Item = Arc<Record>> + use<'_> {
        let words: Vec<_> = fold(words).split_whitespace().map(String::from).collect();
        let has_words = move |name: String| words.iter().all(|word| name.contains(word));
        self.titles_under("").filter(move |title| has_words(fold(title.name.as_str())) && is_playable(title))
    }

    /// Its own, or else that of its folder or of the series above that.
    pub fn poster_of(&self, film: &Record) -> Option<Arc<Record>> {
        let (name, stem_bytes) = (film.name.as_str(), stem_of(film).len());
        let rank = |picture: &Arc<Record>| {
            let ending = without_extension(picture.name.as_str()).get(stem_bytes..)?;
            POSTER_ENDINGS.iter().position(|known| known.eq_ignore_ascii_case(ending))
        };
        let own = self
            .sidecars(film, Kind::Picture)
            .into_iter()
            .filter_map(|picture| Some((rank(&picture)?, picture)));
        own.min_by_key(|(rank, _)| *rank)
            .map(|(_, picture)| picture)
            .or_else(|| self.poster_of_folder(folder_of(name)))
    }

    pub fn poster_of_folder(&self, folder: &str) -> Option<Arc<Record>> {
        let within = |folder: &str| {
            let names = FOLDER_POSTERS
                .iter()
                .flat_map(|stem| PICTURE_TYPES.map(|extension| format!("{folder}{stem}.{extension}")));
            names.filter(|_| !folder.is_empty()).find_map(|name| self.title(&name.parse().ok()?))
        };
        // A folder at the top holds a whole collection, whose picture is none of its members'.
        let series = folder_of(folder.trim_end_matches('/'));
        within(folder).or_else(|| within(series).filter(|_| is_season(folder)))
    }

    /// Those that a browser can be given, each with what its name adds to the film's, such as `en.forced`.
    pub fn subtitles_of(&self, film: &Record) -> Vec<(Arc<Record>, String)> {
        let stem = stem_of(film);
        let mut found: Vec<_> =
            self.sidecars(film, Kind::Subtitles).into_iter().map(|title| (title, stem.len())).collect();

        // They may have a folder of their own, in which only several films need their names.
        let folder = folder_of(stem);
        let is_alone = !folder.is_empty() && self.films_under(folder).nth(1).is_none();
        for inner in ["Subs", "subs", "Subtitles", "subtitles"] {
            let start = format!("{folder}{inner}/{}", if is_alone { "" } else { &stem[folder.len()..] });
            let is_its =
                |title: &Arc<Record>| is_alone || title.name.as_str()[start.len()..].starts_with(['.', '/']);
            found.extend(
                self.titles_under(&start)
                    .take(MOST_SIDECARS)
                    .filter(is_its)
                    .map(|title| (title, start.len())),
            );
        }

        found.retain(|(title, _)| {
            ["srt", "vtt"]
                .iter()
                .any(|known| known.eq_ignore_ascii_case(names::extension(title.name.as_str())))
        });
        let label = |(title, start): (Arc<Record>, usize)| {
            let rest = without_extension(title.name.as_str()).get(start..).unwrap_or_default();
            let label = rest.trim_start_matches(['.', '-', '/']).to_owned();
            (title, label)
        };
        found.into_iter().map(label).collect()
    }

    /// The next in its folder, or the first of the next season.
    pub fn film_after(&self, film: &Record) -> Option<Arc<Record>> {
        let (name, folder) = (film.name.as_str(), folder_of(film.name.as_str()));
        let beside = self.children(folder).into_iter().filter_map(|entry| match entry {
            Entry::Title(title) => Some(title).filter(|title| is_playable(title)),
            Entry::Folder(_) => None,
        });
        let first_after = |films: &mut dyn Iterator<Item = Arc<Record>>| {
            let later = films.filter(|other| natural_order(other.name.as_str(), name).is_gt());
            later.min_by(|one, other| natural_order(one.name.as_str(), other.name.as_str()))
        };

        let series = is_season(folder).then(|| folder_of(folder.trim_end_matches('/')));
        let in_seasons = |series| {
            first_after(
                &mut self.films_under(series).filter(|other| is_season(folder_of(other.name.as_str()))),
            )
        };
        first_after(&mut { beside }).or_else(|| series.and_then(in_seasons))
    }

    /// The titles of a `kind` beside a film whose names are its own and more, such as `film.en.srt`.
    fn sidecars(&self, film: &Record, kind: Kind) -> Vec<Arc<Record>> {
        let stem = stem_of(film);
        let starting =
            |mark: char| self.titles_under(&format!("{stem}{mark}")).take(MOST_SIDECARS).collect::<Vec<_>>();
        let named: Vec<_> = ['.', '-'].into_iter().flat_map(starting).collect();

        // `film-2.srt` goes with `film-2.mp4`, if there is one.
        let longer: Vec<_> =
            named.iter().filter(|other| is_playable(other)).map(|other| stem_of(other)).collect();
        let is_anothers =
            |name: &str| longer.iter().any(|other| other.len() > stem.len() && name.starts_with(other));
        let is_its =
            |name: &str| Kind::of(name) == kind && !name[stem.len()..].contains('/') && !is_anothers(name);
        named.iter().filter(|title| is_its(title.name.as_str())).cloned().collect()
    }
}

fn stem_of(film: &Record) -> &str {
    if film.folder.is_some() { film.name.as_str() } else { without_extension(film.name.as_str()) }
}

/// Such as `Season 2`, `Staffel 02` or `S02`.
fn is_season(folder: &str) -> bool {
    let own = fold(folder.trim_end_matches('/').rsplit('/').next().unwrap_or_default());
    let word = own.trim_end_matches(|letter: char| letter.is_ascii_digit());
    let words = [
        "",
        "s",
        "season",
        "series",
        "saison",
        "staffel",
        "temporada",
        "stagione",
        "seizoen",
        "sesong",
        "sasong",
        "disc",
    ];
    word.len() < own.len() && words.contains(&word.trim_end_matches([' ', '.', '_', '-']))
}
