//! The loader trait, and the adapter that erases its types.

use proc_macro2::TokenStream;
use quote::ToTokens;

use super::query::{Form, IndexCode};
use super::{Context, allow};
use crate::model::Kind;

/// What a method of the loader returns.
fn future(context: &Context<'_>, is_many: bool) -> TokenStream {
    let entity = &context.entity.ident;
    let rows = if is_many {
        code!(::std::vec::Vec<#entity>)
    } else {
        code!(::core::option::Option<#entity>)
    };
    code!(impl ::core::future::Future<Output = ::core::result::Result<#rows, Self::Error>> + ::core::marker::Send)
}

fn single(context: &Context<'_>, code: &IndexCode<'_>, names: &[impl ToTokens]) -> TokenStream {
    let (method, parameters) = (code.method("", ""), code.parameters(names, Form::Usual, &code!()));
    let future = future(context, code.index.kind == Kind::List);
    code!(fn #method(&self, #parameters) -> #future)
}

fn batch(context: &Context<'_>, code: &IndexCode<'_>) -> TokenStream {
    let (method, key_type, future) =
        (code.method("many_", ""), code.key_type(), future(context, true));
    code!(fn #method(&self, __keys: &[#key_type]) -> #future)
}

pub(super) fn declaration(context: &Context<'_>) -> TokenStream {
    let Context { private, loader, cache, .. } = context;
    let (entity, vis, runtime, allow) =
        (&context.entity.ident, &context.entity.vis, &context.entity.runtime, allow());
    let methods = context.indexes.iter().map(|code| {
        // Without a body, its parameters are no patterns, and so can have the fields' names.
        let (single, batch) = (single(context, code, &code.names()), batch(context, code));
        let (label, method, pattern, locals) =
            (code.index.label(), code.method("", ""), code.pattern(), &code.locals);
        let (doc, order) = match code.index.kind {
            Kind::List => (
                format!("The rows with this `{label}`, in the order that readers are to get them."),
                "from one query. Each list gets the rows that have its key, in this order",
            ),
            _ => (format!("The row with this `{label}`, if there is one."), "in any order"),
        };
        let batch_doc = format!(
            "The rows for these keys, {order}. The default calls `{method}`, 16 at a time."
        );
        code! {
            #[doc = #doc]
            #single;

            #[doc = #batch_doc]
            #batch {
                #private::default_batch(self, __keys, |__loader, #pattern| {
                    #private::boxed(Self::#method(__loader, #(#locals),*))
                })
            }
        }
    });
    let doc = format!(
        "Where [`{cache}`] gets a `{entity}` that it does not hold. Write the methods as `async fn`."
    );
    let message = format!("`{{Self}}` is not a loader for `{entity}`");
    let note = format!("write `impl {loader} for {{Self}}`, with an `async fn` for each index");
    code! {
        #[doc = #doc]
        #allow
        #[diagnostic::on_unimplemented(message = #message, label = "not a loader", note = #note)]
        #vis trait #loader: ::core::marker::Send + ::core::marker::Sync + 'static {
            /// The repository's error. Every caller that waited for the load gets it.
            type Error: ::core::convert::Into<#runtime::BoxError> + ::core::marker::Send;

            #(#methods)*
        }
    }
}

pub(super) fn adapters(context: &Context<'_>) -> TokenStream {
    let Context { private, loader, .. } = context;
    let forwards = context.indexes.iter().map(|code| {
        let (single, batch) = (single(context, code, &code.locals), batch(context, code));
        let (method, batch_method, locals) =
            (code.method("", ""), code.method("many_", ""), &code.locals);
        code! {
            #single { __L::#method(self, #(#locals),*) }
            #batch { __L::#batch_method(self, __keys) }
        }
    });
    let arms = context.indexes.iter().map(|code| {
        let (position, key_type, pattern, locals) =
            (code.position, code.key_type(), code.pattern(), &code.locals);
        let (method, batch_method, copy) =
            (code.method("", ""), code.method("many_", ""), code.copy_function());
        code! {
            #position => match #private::only_key::<#key_type>(__keys) {
                ::core::option::Option::Some(#pattern) => #private::loading(__L::#method(__loader, #(#locals),*)),
                _ => #private::load_batch(__loader, __keys, #copy, |__loader, __keys| {
                    #private::loading(__L::#batch_method(__loader, __keys))
                }),
            },
        }
    });
    code! {
        #[diagnostic::do_not_recommend]
        impl<__L: #loader> #loader for ::std::sync::Arc<__L> {
            type Error = __L::Error;

            #(#forwards)*
        }

        struct __Source<__L>(__L);

        impl<__L: #loader> #private::Source for __Source<__L> {
            fn load<'a>(&'a self, __keys: &'a [#private::Key]) -> #private::Loading<'a> {
                let (Self(__loader), [__first, ..]) = (self, __keys) else { return #private::no_rows() };
                match __first.index() {
                    #(#arms)*
                    _ => #private::no_rows(),
                }
            }
        }
    }
}
