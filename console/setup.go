package console

// A setup is a request to create the admin.
type setup struct {
	credentials
	Code string `json:"code"` // from the setup link
}

// setUp creates the admin, and logs in. If the account exists, it gets the new password and becomes an admin.
func (c *Console) setUp(r *request, in setup) (login, error) {
	createAdmin := func() error {
		if in.Password == "" {
			return invalid("give a password")
		}
		return c.saveAccount(r, in.Name, accountChange{Password: in.Password, Admin: true})
	}
	if err := c.setup.Redeem(in.Code, createAdmin); err != nil {
		return login{}, err
	}
	return c.logIn(r, in.credentials)
}

func (c *Console) setupPage(r *request) error {
	return render(c, r, "setup", empty{}, nil)
}

func (c *Console) setupForm(r *request) error {
	in := setup{credentials: r.formCredentials(), Code: r.FormValue("code")}
	if _, problem := c.setUp(r, in); problem != nil {
		return render(c, r, "setup", empty{}, problem)
	}
	r.redirect("/")
	return nil
}
