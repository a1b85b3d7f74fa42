// What no policy permits is denied. examples/cedar/ has more.

@id("orders")
permit (principal in Role::"customer", action, resource)
when { context.path like "/orders/*" };
