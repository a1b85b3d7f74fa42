// What no policy permits is denied, and a forbid beats every permit.

@id("public")
permit (principal, action in [Action::"GET", Action::"HEAD"], resource)
when { context.path == "/" || context.path like "/public/*" };

@id("orders")
permit (principal in Role::"customer", action in [Action::"GET", Action::"POST"], resource)
when { context.path like "/orders/*" };

@id("admin")
permit (principal in Role::"admin", action, resource);

@id("no-export")
forbid (principal, action, resource == Path::"/admin/export");
