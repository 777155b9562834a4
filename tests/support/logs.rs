//! Recording the spans and events of the current thread.

use std::cell::RefCell;
use std::fmt::{Debug, Write};
use std::rc::Rc;
use std::sync::Once;

use tracing::field::Field;
use tracing::span::{Attributes, Id};
use tracing::{Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

#[derive(Clone, Debug)]
pub struct Event {
    pub level: Level,
    /// `name=value` pairs, the message among them.
    pub fields: String,
    /// The spans that it was in, innermost first.
    pub scope: Vec<&'static str>,
}

#[derive(Clone, Debug)]
pub struct SpanRecord {
    pub name: &'static str,
    pub fields: String,
    pub parent: Option<&'static str>,
    pub follows: Vec<&'static str>,
    id: Id,
}

#[derive(Default)]
struct Record {
    events: Vec<Event>,
    spans: Vec<SpanRecord>,
    on_close: Option<Rc<dyn Fn()>>,
}

thread_local!(static RECORD: RefCell<Option<Record>> = const { RefCell::new(None) });

/// Records for as long as it lives. A current-thread runtime's tasks are all included.
pub struct Logs(());

impl Logs {
    pub fn capture() -> Self {
        // One subscriber for the process: with one for each test, `tracing` could cache that a
        // call site is of no interest, on behalf of a thread that has none.
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            let subscriber = tracing_subscriber::registry().with(Recorder);
            tracing::subscriber::set_global_default(subscriber).unwrap();
        });
        tracing::callsite::rebuild_interest_cache();
        RECORD.set(Some(Record::default()));
        Self(())
    }

    /// Has the subscriber call `act` as each span closes.
    pub fn on_close(&self, act: impl Fn() + 'static) {
        with_record(|record| record.on_close = Some(Rc::new(act)));
    }

    pub fn events(&self) -> Vec<Event> {
        with_record(|record| record.events.clone()).unwrap()
    }

    pub fn spans(&self) -> Vec<SpanRecord> {
        with_record(|record| record.spans.clone()).unwrap()
    }

    /// The fields of each warning.
    pub fn warnings(&self) -> Vec<String> {
        let events = self.events().into_iter();
        let warnings = events.filter(|event| event.level == Level::WARN);
        warnings.map(|event| event.fields).collect()
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        RECORD.set(None);
    }
}

fn with_record<T>(act: impl FnOnce(&mut Record) -> T) -> Option<T> {
    RECORD.with_borrow_mut(|record| record.as_mut().map(act))
}

fn write_to(text: &mut String) -> impl FnMut(&Field, &dyn Debug) {
    move |field, value| write!(text, "{field}={value:?} ").unwrap()
}

struct Recorder;

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Recorder {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        with_record(|record| {
            let span = context.span(id).unwrap();
            let mut fields = String::new();
            attributes.record(&mut write_to(&mut fields));
            record.spans.push(SpanRecord {
                name: span.name(),
                fields,
                parent: span.parent().map(|parent| parent.name()),
                follows: Vec::new(),
                id: id.clone(),
            });
        });
    }

    fn on_follows_from(&self, id: &Id, follows: &Id, context: Context<'_, S>) {
        with_record(|record| {
            let span = record.spans.iter_mut().rfind(|span| span.id == *id)?;
            span.follows.push(context.span(follows)?.name());
            Some(())
        });
    }

    fn on_close(&self, _: Id, _: Context<'_, S>) {
        if let Some(act) = with_record(|record| record.on_close.clone()).flatten() {
            act();
        }
    }

    fn on_event(&self, event: &tracing::Event<'_>, context: Context<'_, S>) {
        with_record(|record| {
            let mut fields = String::new();
            event.record(&mut write_to(&mut fields));
            let scope = context.event_scope(event).into_iter().flatten();
            record.events.push(Event {
                level: *event.metadata().level(),
                fields,
                scope: scope.map(|span| span.name()).collect(),
            });
        });
    }
}
